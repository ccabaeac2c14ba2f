"""The nonlinear rows as a propagator with reasons: interval arithmetic on one row at a time.

A change is explained by the bounds of the row's variables, less those without which it still follows.
"""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.tape import Tape
from pyomo_minlpext.core.propagation.fbbt_kernel import INFEASIBLE, ImpliedBounds, propagate_nonlinear
from pyomo_minlpext.search.learning.inequalities import NO_TERM, is_worth_raising
from pyomo_minlpext.search.learning.trail import (
    AT_ROOT,
    FUNCTION,
    Trail,
    explain,
    explain_switch,
    is_true,
    raise_bound,
    set_true,
    value_before,
)

#: In a row of up to so many variables, each bound of an explanation is tested for whether it is needed.
_FEW_VARIABLES = 6
#: The effort of evaluating one node of a function, counted in entries of a linear row.
_EFFORT_PER_NODE = 30


class Functions(NamedTuple):
    """The rows ``lo <= function <= hi``, which hold where their switch is true, and work space for one of them."""

    tape: Tape
    lo: Floats
    hi: Floats
    switch: Ints
    #: The signed bounds of the row's variables, and the intervals of the tape's slots.
    given: Floats
    implied: ImpliedBounds


@subroutine
def _evaluate(trail: Trail, functions: Functions, f: int) -> bool:
    """Propagate a row on the ``given`` bounds into ``implied``. Return False if it cannot hold there."""
    tape = functions.tape
    for k in range(tape.var_ptr[f + 1] - tape.var_ptr[f]):
        functions.implied.lo[k] = functions.given[2 * k]
        functions.implied.hi[k] = -functions.given[2 * k + 1]
    trail.state[0].effort += _EFFORT_PER_NODE * (tape.node_ptr[f + 1] - tape.node_ptr[f])
    count = propagate_nonlinear(tape, f, functions.lo[f], functions.hi[f], trail.tolerance, True, functions.implied)
    return count != INFEASIBLE


@subroutine
def _implied_bound(trail: Trail, functions: Functions, slot: int, signed: int) -> float:
    """The bound that the last evaluation gave a signed variable, which has this place in ``given``."""
    value = -functions.implied.hi[slot >> 1] if slot & 1 else functions.implied.lo[slot >> 1]
    return np.ceil(value - tol.INTEGRALITY) if trail.step[signed] and value > -INF else value


@subroutine
def propagate_function(trail: Trail, functions: Functions, f: int) -> bool:
    """Propagate one row. Return False after a conflict."""
    switch = functions.switch[f]
    if is_true(trail, switch ^ 1):
        return True
    variables = functions.tape.var[functions.tape.var_ptr[f] : functions.tape.var_ptr[f + 1]]
    for slot in range(2 * len(variables)):
        functions.given[slot] = trail.bounds[2 * variables[slot >> 1] + (slot & 1)]
    is_possible = _evaluate(trail, functions, f)
    if not is_true(trail, switch):
        return is_possible or set_true(trail, switch ^ 1, FUNCTION, f)
    if not is_possible:
        trail.state[0].explained = 0
        explain_function(trail, functions, f, trail.state[0].size, NO_TERM, 0.0)
        return False
    for slot in range(2 * len(variables)):
        signed = 2 * variables[slot >> 1] + (slot & 1)
        value = _implied_bound(trail, functions, slot, signed)
        if is_worth_raising(trail, signed, value) and not raise_bound(trail, signed, value, FUNCTION, f, AT_ROOT):
            return False
    return True


@subroutine
def explain_function(trail: Trail, functions: Functions, f: int, position: int, raised: int, needed: float) -> None:
    """Explain a change or a conflict of a row, with the arguments of ``explain_inequality``."""
    switch = functions.switch[f]
    variables = functions.tape.var[functions.tape.var_ptr[f] : functions.tape.var_ptr[f + 1]]
    own_slot = NO_TERM
    for slot in range(2 * len(variables)):
        signed = 2 * variables[slot >> 1] + (slot & 1)
        functions.given[slot] = value_before(trail, signed, position)
        if signed == raised and raised != switch ^ 1:
            own_slot = slot
    if raised != switch ^ 1:
        explain_switch(trail, switch)
    for slot in range(2 * len(variables)):
        signed = 2 * variables[slot >> 1] + (slot & 1)
        value = functions.given[slot]
        if value > trail.root[signed] and len(variables) <= _FEW_VARIABLES:
            functions.given[slot] = trail.root[signed]
            if not _evaluate(trail, functions, f):
                continue
            if own_slot != NO_TERM and _implied_bound(trail, functions, own_slot, raised) >= needed:
                continue
            functions.given[slot] = value
        explain(trail, signed, value)
