"""``surrogate_dual``: set up the search for surrogate weights from the user's model, and translate its result back."""

import math
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import Constraint

from pyomo_minlpext.core.compiled import Floats, load_kernels
from pyomo_minlpext.core.control.budget import STOP_EXCEPTIONS, status_of
from pyomo_minlpext.core.control.settings import Settings
from pyomo_minlpext.core.problem.problem import ALWAYS, Row, literal_value
from pyomo_minlpext.core.problem.ranges import Ranges
from pyomo_minlpext.core.problem.units import Units
from pyomo_minlpext.engines.subsolvers import open_subsolvers
from pyomo_minlpext.errors import OptionError
from pyomo_minlpext.interface.configuration import set_options
from pyomo_minlpext.interface.reading.model import Reading, read
from pyomo_minlpext.interface.reading.suffixes import scaling_suffixes
from pyomo_minlpext.interface.reports.named_solver import NamedSolver
from pyomo_minlpext.interface.reports.output import write_line
from pyomo_minlpext.interface.reports.surrogate import SurrogateResult
from pyomo_minlpext.interface.reports.text import format_number
from pyomo_minlpext.interface.transformations.external_subproblems import ExternalSubproblemSolver
from pyomo_minlpext.interface.transformations.surrogate_options import surrogate_config
from pyomo_minlpext.interface.transformations.targets import expand_targets
from pyomo_minlpext.presolve.magnitudes import SizeHints
from pyomo_minlpext.presolve.scaling import scale_problem
from pyomo_minlpext.tools.surrogate.aggregation import Aggregator, can_aggregate
from pyomo_minlpext.tools.surrogate.dual import DualProgress, DualSearch, Step
from pyomo_minlpext.tools.surrogate.options import SurrogateOptions
from pyomo_minlpext.tools.surrogate.refinement import BaseRelaxation, build_base_relaxation, without_rows
from pyomo_minlpext.tools.surrogate.subproblem import aggregated_rows, builtin_solver


class Relaxation(NamedTuple):
    """A surrogate relaxation: ``base`` and the ``aggregations`` take the place of the ``replaced`` rows.

    All three refer to the scaled problem ``units.scaled``. Only ``result`` is in the user's terms.
    """

    units: Units
    replaced: list[Row]
    base: BaseRelaxation
    #: Each aggregation that is not identically zero, with its weights on the user's constraints.
    aggregations: list[tuple[Row, ComponentMap]]
    result: SurrogateResult


def surrogate_dual(model: Any, k: int | None = None, **options: Any) -> SurrogateResult:
    """Return the best dual bound found by replacing the nonlinear constraints with ``k`` weighted sums of them.

    The model is not changed, and the bound is valid whenever the search stops. The manual's page on surrogate duality
    lists the options.
    """
    config = surrogate_config(as_function=True)
    set_options(config, options | {"k": k}, "surrogate_dual")
    return relax(read(model), config).result


def relax(reading: Reading, config: Any) -> Relaxation:
    """Scale the problem, search for the best weights or evaluate the given ones, and return their relaxation.

    A limit or Ctrl-C ends the search with what it has found by then.
    """
    load_kernels()
    units = scale_problem(reading.problem, SizeHints(None, *scaling_suffixes(reading)), split_rows=False)
    reading = replace(reading, problem=units.scaled)
    problem = units.scaled
    sign = reading.sign / units.objective_factor
    factors = {id(row): factor for row, factor in zip(problem.rows, units.row_factors)}
    given = _given_weights(reading, config.multipliers or [])
    rows = _rows_to_aggregate(reading, config.targets, given)
    options = _search_options(config, sign, given)
    external = None if config.solver == "minlpext" else NamedSolver(config.solver, {})
    # These stand if the search is stopped before it has begun.
    base = BaseRelaxation(without_rows(problem, rows), math.inf)
    aggregator = Aggregator(base.problem, rows)
    search = None
    progress = DualProgress()
    settings = Settings(time_limit=config.time_limit, mip_solver=config.mip_solver, seed=config.seed)
    with open_subsolvers(settings) as subsolvers:
        try:
            base = build_base_relaxation(problem, rows, config.refine, _cutoff(config, sign), subsolvers)
            aggregator = Aggregator(base.problem, rows)
            solver = builtin_solver(settings, subsolvers.budget, options.rel_gap)
            if external is not None:
                solver = ExternalSubproblemSolver(external, base.problem, subsolvers.budget)
            search = DualSearch(base, aggregator, options, solver, subsolvers, progress)
            if given:
                search.evaluate(_scaled_weights(aggregator, factors, given))
            else:
                search.run(_Display(sign) if config.tee else lambda _: None)
        except STOP_EXCEPTIONS as status:
            progress.stopped = status_of(status).value
    best = _scaled_weights(aggregator, factors, given or [ComponentMap()] * options.k)
    if progress.improving and not given:
        best[: len(progress.improving[-1])] = progress.improving[-1]
    multipliers = given or [_unscaled_weights(aggregator, factors, weights) for weights in best]
    history = [step._replace(bound=sign * step.bound) for step in progress.history]
    bound, base_bound, cutoff = (sign * value + 0.0 for value in (progress.bound, progress.base_bound, base.cutoff))
    seconds = subsolvers.budget.elapsed()
    result = SurrogateResult(bound, multipliers, history, progress.stopped, base_bound, cutoff, seconds)
    result.keep_alive(reading.model)
    if config.tee:
        write_line(str(result))
    forms = (search or aggregator).forms(best)
    aggregations = [(row, weights) for form, weights in zip(forms, multipliers) for row in aggregated_rows([form])]
    return Relaxation(units, rows, base, aggregations, result)


def _cutoff(config: Any, sign: float) -> float | None:
    """The scaled objective cutoff, or None if one is to be looked for at the root."""
    if config.objective_cutoff is True:
        return None
    return math.inf if config.objective_cutoff is False else config.objective_cutoff / sign


class _Display:
    """Prints the progress: a line for each gain, and otherwise at most one a second, thinning out over time."""

    def __init__(self, sign: float) -> None:
        self._sign = sign
        self._last: Step | None = None

    def __call__(self, step: Step) -> None:
        if self._last is None:
            write_line(f"{'time':>8} {'iter':>6} {'K':>3} {'bound':>14} {'Psi':>9}")
        elif step.bound <= self._last.bound and step.seconds <= 1.05 * self._last.seconds + 1:
            return
        self._last = step
        bound = format_number(self._sign * step.bound, ".8g")
        psi = format_number(step.psi, ".2g")
        write_line(f"{step.seconds:7.2f}s {step.iteration:6d} {step.k:3d} {bound:>14} {psi:>9}")


def _search_options(config: Any, sign: float, given: list[ComponentMap]) -> SurrogateOptions:
    """The options of the search. ``sign`` is the factor from the scaled objective to the user's."""
    values = {field.name: config[field.name] for field in fields(SurrogateOptions) if config[field.name] is not None}
    if "target_bound" in values:
        values["target_bound"] /= sign
    if given and values.setdefault("k", len(given)) != len(given):
        raise OptionError(f"Option 'multipliers' has {len(given)} mappings, but 'k' is {config.k}.")
    return SurrogateOptions(**values)


def _given_weights(reading: Reading, multipliers: list[list[tuple[Any, Any]]]) -> list[ComponentMap]:
    """Check the option ``multipliers``, and return a map from constraints to weights for each aggregation."""
    read_rows = {id(row.source): row for row in reading.problem.rows}
    found = [ComponentMap() for _ in multipliers]
    for weights, pairs in zip(found, multipliers):
        for key, weight in pairs:
            constraint = reading.model.find_component(key) if isinstance(key, str) else key
            if getattr(constraint, "ctype", None) is not Constraint or id(constraint) not in read_rows:
                raise OptionError(f"Option 'multipliers' has the key '{key}', which is not an active constraint.")
            row = read_rows[id(constraint)]
            min_weight = -math.inf if math.isfinite(row.hi - row.lo) else 0.0
            if not isinstance(weight, int | float | np.number) or not (math.isfinite(weight) and weight >= min_weight):
                raise OptionError(
                    f"Option 'multipliers' gives '{key}' the weight {weight!r}. A weight is a finite number, "
                    "and negative only for the lower side of an equation or a range."
                )
            weights[constraint] = float(weight)
    return found


def _rows_to_aggregate(reading: Reading, targets: list[Any] | None, given: list[ComponentMap]) -> list[Row]:
    """The rows of the nonlinear constraints in the targets, and of any that is a target itself or has a given weight.

    A row that cannot be aggregated is passed over, unless the user named it, which is an error.
    """
    problem = reading.problem
    variables = reading.columns.components
    ranges = Ranges(reading.problem)
    inside = set(map(id, expand_targets(reading.model, targets)))
    direct = (reading.model.find_component(target) if isinstance(target, str) else target for target in targets or ())
    named = set(map(id, expand_targets(reading.model, [target for target in direct if target.ctype is Constraint])))
    named.update(id(constraint) for weights in given for constraint in weights)
    rows = []
    for row in problem.rows:
        is_named = id(row.source) in named
        is_inside = id(row.source) in inside and not row.is_linear()
        if getattr(row.source, "ctype", None) is not Constraint or not (is_named or is_inside):
            continue
        columns = problem.graph.variables([*row.terms, *literal_value(row.indicator).terms])
        is_numeric = all(j in variables and not variables[j].is_logical_type() for j in columns)
        has_values = row.indicator == ALWAYS or ranges.is_defined(row.nonlinear())
        if is_numeric and has_values and can_aggregate(ranges, row):
            rows.append(row)
        elif is_named:
            raise OptionError(
                f"Constraint '{row.source}' cannot be aggregated: it holds logic, or is in a disjunct and has "
                "no valid big-M."
            )
    return rows


def _scaled_weights(aggregator: Aggregator, factors: dict[int, float], given: list[ComponentMap]) -> Floats:
    """Convert the user's weights of constraints to a matrix of weights of the aggregator's inequalities.

    ``factors`` has what each row was scaled by, under its id.
    """
    weights = np.zeros((len(given), len(aggregator.inequalities)))
    for k, mapping in enumerate(given):
        for i, (row, sign, scale, _) in enumerate(aggregator.inequalities):
            weight = mapping.get(row.source, 0.0) / factors[id(row)]
            weights[k, i] = max(sign * weight if math.isfinite(row.hi - row.lo) else weight, 0.0) / scale
    total = weights.sum(axis=1, keepdims=True)
    return weights / 2.0 ** np.round(np.log2(np.where(total > 0, total, 1.0)))


def _unscaled_weights(aggregator: Aggregator, factors: dict[int, float], weights: Floats) -> ComponentMap:
    """Convert one aggregation's weights to those of the constraints as written, whose magnitudes add up to one.

    A negative weight stands for the lower side of an equation or a range.
    """
    used = []
    for (row, sign, scale, _), weight in zip(aggregator.inequalities, weights.tolist()):
        if weight:
            direction = sign if math.isfinite(row.hi - row.lo) else 1.0
            used.append((row.source, direction * weight * scale * factors[id(row)]))
    total = sum(abs(weight) for _, weight in used)
    return ComponentMap((constraint, weight / total) for constraint, weight in used)
