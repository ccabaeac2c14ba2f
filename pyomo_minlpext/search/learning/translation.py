"""Builds the propagators of the learning search from a formulation."""

import numpy as np

from pyomo_minlpext.core.compiled import Ints, new_records
from pyomo_minlpext.core.problem.tape import Matrix, grouped
from pyomo_minlpext.core.propagation.fbbt_kernel import FbbtArrays, ImpliedBounds
from pyomo_minlpext.search.learning.clauses import Clauses
from pyomo_minlpext.search.learning.functions import Functions
from pyomo_minlpext.search.learning.inequalities import Inequalities
from pyomo_minlpext.search.learning.machines import Machines
from pyomo_minlpext.search.learning.propagation import MachineCredit, Propagators, Queue
from pyomo_minlpext.search.learning.signed_rows import LinearRows, Variables, arcs_among


def propagators_of(fbbt: FbbtArrays, variables: Variables, rows: LinearRows, machines: Machines) -> Propagators:
    """The propagators of some linear rows and machines and of FBBT's nonlinear rows, with no clause yet."""
    is_arc, arcs = arcs_among(rows, variables)
    rest = rows.matrix.take(np.flatnonzero(~is_arc))
    inequalities = Inequalities.of(rest.ptr, rest.idx, rest.val, rest.hi, rows.switch[~is_arc])
    functions = _functions(fbbt, variables)
    signed, woken = _readers(rest, inequalities.switch[: len(rest.hi)], functions, machines)
    wake_ptr, order = grouped(signed, len(variables.bounds))
    first_machine = len(rest.hi) + len(functions.lo)
    total = first_machine + len(machines.ptr) - 1
    queues = new_records(Queue, 2)
    queues["start"] = queues["head"] = queues["tail"] = 0, first_machine + 1
    queues["stop"] = first_machine + 1, total + 2
    return Propagators(
        arcs,
        Clauses.empty(len(variables.bounds)),
        inequalities,
        functions,
        machines,
        new_records(MachineCredit),
        wake_ptr,
        woken[order],
        queues,
        np.zeros(total + 2, np.int64),
        np.zeros(total, bool),
    )


def _functions(fbbt: FbbtArrays, variables: Variables) -> Functions:
    index = fbbt.constraints
    width = fbbt.tape.width
    implied = ImpliedBounds(np.zeros(width, np.int64), np.zeros(width), np.zeros(width))
    switch = variables.switches(index.indicator[len(fbbt.rows.lo) :])
    return Functions(fbbt.tape, index.lo, index.hi, switch, np.zeros(2 * width), implied)


def _readers(rows: Matrix, row_switch: Ints, functions: Functions, machines: Machines) -> tuple[Ints, Ints]:
    """Pairs of a signed variable and a queued constraint that reads its bound."""
    tape = functions.tape
    first_function = len(rows.hi)
    function = first_function + tape.function_of_entries()
    machine = first_function + len(functions.lo) + np.repeat(np.arange(len(machines.ptr) - 1), np.diff(machines.ptr))
    tasks: Ints = machines.tasks["signed"]  # type: ignore[call-overload]
    pairs = [
        (rows.idx, rows.row_of_entries()),
        (row_switch, np.arange(first_function)),
        (2 * tape.var, function),
        (2 * tape.var + 1, function),
        (functions.switch, first_function + np.arange(len(functions.lo))),
        (tasks, machine),
        (tasks ^ 1, machine),
    ]
    signed, readers = zip(*pairs)
    return np.concatenate(signed), np.concatenate(readers)
