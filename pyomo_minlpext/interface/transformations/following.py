"""Reads a model in such a way that what is derived from it holds for other values of its data too."""

import math
from typing import Any, NamedTuple

from pyomo.common.collections import ComponentSet
from pyomo.core import Constraint, LogicalConstraint, Objective, SOSConstraint, Var
from pyomo.gdp import Disjunct
from pyomo.gdp.disjunct import AutoLinkedBinaryVar

from pyomo_minlpext.core.control.memory import paused_garbage_collection
from pyomo_minlpext.core.problem.problem import Row
from pyomo_minlpext.errors import ModelError, OptionError
from pyomo_minlpext.interface.pyomo_internals import own_bounds
from pyomo_minlpext.interface.reading.model import Reading, read
from pyomo_minlpext.interface.reading.structure import Structure
from pyomo_minlpext.interface.transformations.data import Search, contents_of, is_datum, leaves, variables_in
from pyomo_minlpext.interface.transformations.journal import LOWER, UPPER, Journal
from pyomo_minlpext.interface.transformations.premises import is_check
from pyomo_minlpext.interface.transformations.targets import enclosing_disjunct

#: The types of component whose data are looked for.
_WITH_CONTENTS = (Constraint, LogicalConstraint, SOSConstraint, Objective)


class OpenReading(NamedTuple):
    """A reading of the model that stays valid if its data change, with the components that have data."""

    reading: Reading
    #: The ids of the components with data, and of the variables whose bounds have any.
    with_data: set[int]
    #: The ids of the constraints with a variable that was read without a bound.
    with_open_bounds: set[int]
    #: The ids of the fixed variables that were read as free.
    freed: set[int]
    #: Whether a variable was freed, a bound was left out, or a component has data.
    is_open: bool


def _read(model: Any) -> Reading:
    """Read a model or block. Refuse a block that shows a component of another disjunct, as if that always held."""
    reading = read(model, with_ties=False)
    if model.parent_block() is not None:
        own = model if model.ctype is Disjunct else enclosing_disjunct(model)
        for member in _outside_disjuncts(reading.structure):
            if (disjunct := enclosing_disjunct(member)) is not None and disjunct is not own:
                raise ModelError(
                    f"A Reference on '{model.name}' shows '{member.name}', which holds only within disjunct "
                    f"'{disjunct.name}'. Apply the transformation to a block that contains both."
                )
    return reading


def _outside_disjuncts(structure: Structure) -> list[Any]:
    return [member for _, scope, members in structure.groups if scope is structure.root for member in members]


@paused_garbage_collection()
def read_frozen(model: Any) -> OpenReading:
    """Read the model with all its data as constants."""
    return OpenReading(_read(model), set(), set(), set(), False)


def read_with_free_binaries(model: Any, journal: Journal) -> OpenReading:
    """Read the model as ``read_open`` does, but within its present bounds. If that fails, read it as it stands."""
    try:
        return read_open(model, journal, opens_bounds=False)
    except ModelError:
        return read_frozen(model)


@paused_garbage_collection()
def read_open(model: Any, journal: Journal, opens_bounds: bool = True) -> OpenReading:
    """Read the model with its fixed binaries and Booleans as free, but for the indicators of deactivated disjuncts.

    With ``opens_bounds``, a bound that has data becomes a row whose source is the variable.
    """
    reading = _read(model)
    structure = reading.structure
    components = [member for ctype, _, members in structure.groups if ctype in _WITH_CONTENTS for member in members]
    nodes: dict[int, Any] = {}
    found = leaves((content for component in components for content in contents_of(component)), nodes)
    variables = [leaf for leaf in found if leaf.is_variable_type()]
    freed = _fixed_switches([*variables, *reading.columns.booleans_of(model)], structure)
    data = Search(is_datum)
    numeric = [variable for variable in variables if not variable.is_logical_type() and not variable.fixed]
    opened = {id(v): (v, v.bounds) for v in numeric if opens_bounds and data.finds_in(*own_bounds(v))}
    with journal.tentatively():
        for variable, _ in opened.values():
            for side in (LOWER, UPPER):
                if data.finds_in(own_bounds(variable)[side]):
                    journal.set_bound(variable, side, None)
        # The first reading has run the checks of earlier transformations, which these changes would upset.
        for row in filter(is_check, _outside_disjuncts(structure)):
            journal.set_aside(row)
        for variable in freed:
            journal.unfix(variable)
        if freed or opened:
            reading = read(model, with_ties=False)
        if factors := _within_functions(freed, reading):
            freed = [variable for variable in freed if variable not in factors]
            for variable in factors:
                variable.fixed = True
            reading = read(model, with_ties=False)
        data = Search(is_datum)
        candidates = components if any(map(is_datum, nodes.values())) else ()
        with_data = {id(component) for component in candidates if data.finds_in(*contents_of(component))}
    for key, (variable, (lower, upper)) in opened.items():
        if key in reading.columns.by_id:
            sides = -math.inf if lower is None else lower, math.inf if upper is None else upper
            reading.problem.rows.append(Row({reading.columns.by_id[key]: 1.0}, *sides, source=variable))
    search = Search(lambda node: id(node) in opened)
    with_open_bounds = {id(part) for part in components if opened and search.finds_in(*contents_of(part))}
    is_open = bool(freed or with_data or opened)
    return OpenReading(reading, with_data | opened.keys(), with_open_bounds, set(map(id, freed)), is_open)


def cutoff_of(reading: Reading, objective_cutoff: float | None) -> float:
    """The option ``objective_cutoff`` for the minimisation that was read, or infinity if it is not given."""
    if objective_cutoff is not None and reading.problem.objective_source is None:
        raise OptionError("Option 'objective_cutoff' needs a model with an active objective.")
    return math.inf if objective_cutoff is None else reading.sign * objective_cutoff


def _within_functions(freed: list[Any], reading: Reading) -> ComponentSet:
    """Those of the user's own binaries that are in nonlinear terms. A row may be linear only while they are data."""
    own = [variable for variable in freed if variable.ctype is Var and not isinstance(variable, AutoLinkedBinaryVar)]
    rows = reading.problem.rows if own else ()
    nonlinear = set(reading.problem.graph.variables(ref for row in rows for ref in row.nonlinear()))
    return ComponentSet(variable for variable in own if reading.columns.by_id.get(id(variable)) in nonlinear)


def _fixed_switches(variables: list[Any], structure: Structure) -> list[Any]:
    """The fixed Booleans and binaries that could take their values if they were free, and that may be unfixed."""
    disjuncts = [scope.disjunct for scope in structure.scopes.values() if scope.disjunct.transformation_block is None]
    for_good = set(map(id, variables_in(disjunct.indicator_var for disjunct in disjuncts if not disjunct.active)))
    return [
        variable
        for variable in variables_in([*variables, *(disjunct.indicator_var for disjunct in disjuncts)])
        if variable.fixed and id(variable) not in for_good and variable.value in (0, 1)
        if variable.is_logical_type() or (variable.is_binary() and variable.bounds == (0, 1))
    ]
