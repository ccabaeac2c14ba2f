"""Values, gradients and Hessians of the functions on a tape, by automatic differentiation. An undefined value is NaN.

A gradient takes a forward and a reverse sweep, and each column of a Hessian differentiates both sweeps along one
variable (Griewank and Walther, *Evaluating Derivatives*). The work arrays have ``tape.width`` entries, one for each
slot of the function at hand: ``w`` holds the slot's value, and ``adjoint`` the function's derivative by that value.
"""

import math

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, allocating_kernel, inner, subroutine
from pyomo_minlpext.core.problem.operators import MAX, MUL, SUM, derivatives
from pyomo_minlpext.core.problem.tape import Tape


@inner
def gather(tape: Tape, f: int, x: Floats, w: Floats) -> int:
    """Copy the variables of function ``f`` from ``x`` into their slots of ``w``, and return their number."""
    start = tape.var_ptr[f]
    count = tape.var_ptr[f + 1] - start
    for k in range(count):
        w[k] = x[tape.var[start + k]]
    return count


@inner
def _largest(tape: Tape, node: int, w: Floats) -> int:
    """The slot of the largest argument of a MAX node."""
    best = tape.arg[tape.arg_ptr[node]]
    for a in range(tape.arg_ptr[node], tape.arg_ptr[node + 1]):
        if w[tape.arg[a]] > w[best]:
            best = tape.arg[a]
    return best


@subroutine
def forward(tape: Tape, f: int, w: Floats) -> float:
    """Evaluate function ``f`` after ``gather``: fill the nodes' slots of ``w``, and return the value.

    The sweep stops and returns NaN at the first node that is undefined or infinite.
    """
    slot = tape.var_ptr[f + 1] - tape.var_ptr[f]
    value = 0.0
    for node in range(tape.node_ptr[f], tape.node_ptr[f + 1]):
        op, first = tape.op[node], tape.arg_ptr[node]
        if op == SUM:
            value = tape.param[node]
            for a in range(first, tape.arg_ptr[node + 1]):
                value += tape.coef[a] * w[tape.arg[a]]
        elif op == MUL:
            value = w[tape.arg[first]] * w[tape.arg[first + 1]]
        elif op == MAX:
            value = w[_largest(tape, node, w)]
        else:
            value = derivatives(op, w[tape.arg[first]], tape.param[node])[0]
        if not math.isfinite(value):
            return math.nan
        w[slot] = value
        slot += 1
    return value


@subroutine
def backward(tape: Tape, f: int, w: Floats, adjoint: Floats) -> bool:
    """Run the reverse sweep after ``forward``, and return whether the gradient is finite.

    The gradient of function ``f`` is left in the first slots of ``adjoint``, which are those of its variables.
    """
    count = tape.var_ptr[f + 1] - tape.var_ptr[f]
    shift = count - tape.node_ptr[f]
    last = tape.node_ptr[f + 1] - 1
    for k in range(last + shift):
        adjoint[k] = 0.0
    adjoint[last + shift] = 1.0
    for node in range(last, tape.node_ptr[f] - 1, -1):
        op, first, weight = tape.op[node], tape.arg_ptr[node], adjoint[node + shift]
        if op == SUM:
            for a in range(first, tape.arg_ptr[node + 1]):
                adjoint[tape.arg[a]] += weight * tape.coef[a]
        elif op == MUL:
            adjoint[tape.arg[first]] += weight * w[tape.arg[first + 1]]
            adjoint[tape.arg[first + 1]] += weight * w[tape.arg[first]]
        elif op == MAX:
            adjoint[_largest(tape, node, w)] += weight
        else:
            adjoint[tape.arg[first]] += weight * derivatives(op, w[tape.arg[first]], tape.param[node])[1]
    total = 0.0
    for k in range(count):
        total += adjoint[k]
    return math.isfinite(total)


@subroutine
def rounding_errors(tape: Tape, f: int, w: Floats, adjoint: Floats, errors: Floats) -> float:
    """Return the rounding error of the value of function ``f``, to first order, after ``forward`` and ``backward``.

    It is the sum of each node's own error times the function's derivative by that node. The first slots of ``errors``
    receive what each entry of the gradient has lost by cancellation, which is zero if all its parts have one sign.
    """
    count = tape.var_ptr[f + 1] - tape.var_ptr[f]
    shift = count - tape.node_ptr[f]
    last = tape.node_ptr[f + 1] - 1
    # This is the reverse sweep in absolute values.
    sizes = errors
    for k in range(last + shift):
        sizes[k] = 0.0
    sizes[last + shift] = 1.0
    value_error = 0.0
    for node in range(last, tape.node_ptr[f] - 1, -1):
        op, first, size = tape.op[node], tape.arg_ptr[node], sizes[node + shift]
        own_error = tol.FEW_ROUNDINGS * abs(w[node + shift])
        if op == SUM:
            own_error = 0.0
            partial_sum = tape.param[node]
            for a in range(first, tape.arg_ptr[node + 1]):
                sizes[tape.arg[a]] += size * abs(tape.coef[a])
                term = tape.coef[a] * w[tape.arg[a]]
                partial_sum += term
                own_error += tol.ONE_ROUNDING * (abs(partial_sum) + (0.0 if abs(tape.coef[a]) == 1.0 else abs(term)))
        elif op == MUL:
            sizes[tape.arg[first]] += size * abs(w[tape.arg[first + 1]])
            sizes[tape.arg[first + 1]] += size * abs(w[tape.arg[first]])
        elif op == MAX:
            sizes[_largest(tape, node, w)] += size
        else:
            sizes[tape.arg[first]] += size * abs(derivatives(op, w[tape.arg[first]], tape.param[node])[1])
        value_error += abs(adjoint[node + shift]) * own_error
    for k in range(count):
        errors[k] = tol.FEW_ROUNDINGS * (sizes[k] - abs(adjoint[k]))
    return value_error


@allocating_kernel
def values(tape: Tape, x: Floats) -> Floats:
    """The value at ``x`` of every function on the tape."""
    w = np.empty(tape.width)
    out = np.empty(len(tape.var_ptr) - 1)
    for f in range(len(out)):
        gather(tape, f, x, w)
        out[f] = forward(tape, f, w)
    return out


@allocating_kernel
def gradients(tape: Tape, x: Floats) -> Floats:
    """The gradient at ``x`` of every function on the tape, aligned with ``tape.var``."""
    w, adjoint = np.empty(tape.width), np.empty(tape.width)
    out = np.empty(len(tape.var))
    for f in range(len(tape.var_ptr) - 1):
        count = gather(tape, f, x, w)
        defined = not math.isnan(forward(tape, f, w))
        backward(tape, f, w, adjoint)
        for k in range(count):
            out[tape.var_ptr[f] + k] = adjoint[k] if defined else math.nan
    return out


@subroutine
def _hessian_column(tape: Tape, f: int, j: int, w: Floats, adjoint: Floats, dw: Floats, column: Floats) -> None:
    """Compute column ``j`` of the Hessian of function ``f``, after ``forward`` and ``backward``.

    ``dw`` and ``column`` receive the derivatives of ``w`` and ``adjoint`` by the variable in slot ``j``. So the first
    slots of ``column`` are the result.
    """
    shift = tape.var_ptr[f + 1] - tape.var_ptr[f] - tape.node_ptr[f]
    for k in range(tape.node_ptr[f + 1] + shift):
        dw[k] = column[k] = 0.0
    dw[j] = 1.0
    for node in range(tape.node_ptr[f], tape.node_ptr[f + 1]):
        op, first = tape.op[node], tape.arg_ptr[node]
        if op == SUM:
            for a in range(first, tape.arg_ptr[node + 1]):
                dw[node + shift] += tape.coef[a] * dw[tape.arg[a]]
        elif op == MUL:
            u, v = tape.arg[first], tape.arg[first + 1]
            dw[node + shift] = dw[u] * w[v] + w[u] * dw[v]
        elif op == MAX:
            dw[node + shift] = dw[_largest(tape, node, w)]
        else:
            u = tape.arg[first]
            dw[node + shift] = derivatives(op, w[u], tape.param[node])[1] * dw[u]
    for node in range(tape.node_ptr[f + 1] - 1, tape.node_ptr[f] - 1, -1):
        op, first = tape.op[node], tape.arg_ptr[node]
        weight, change = adjoint[node + shift], column[node + shift]
        if op == SUM:
            for a in range(first, tape.arg_ptr[node + 1]):
                column[tape.arg[a]] += change * tape.coef[a]
        elif op == MUL:
            u, v = tape.arg[first], tape.arg[first + 1]
            column[u] += change * w[v] + weight * dw[v]
            column[v] += change * w[u] + weight * dw[u]
        elif op == MAX:
            column[_largest(tape, node, w)] += change
        else:
            u = tape.arg[first]
            _, slope, curvature = derivatives(op, w[u], tape.param[node])
            column[u] += change * slope + weight * curvature * dw[u]


@allocating_kernel
def hessians(tape: Tape, x: Floats, weights: Floats, out: Floats) -> None:
    """Write the Hessian at ``x`` of each function ``f``, times ``weights[f]``, to ``out``.

    Each is a dense lower triangle over the function's own variables, stored by rows, and they follow one another. With
    one function per term of a sum, these small dense blocks make up a sparse Hessian.
    """
    w, adjoint = np.empty(tape.width), np.empty(tape.width)
    dw, column = np.empty(tape.width), np.empty(tape.width)
    position = 0
    for f in range(len(weights)):
        count = gather(tape, f, x, w)
        defined = not math.isnan(forward(tape, f, w))
        backward(tape, f, w, adjoint)
        for j in range(count):
            _hessian_column(tape, f, j, w, adjoint, dw, column)
            for k in range(j + 1):
                out[position] = weights[f] * column[k] if defined else math.nan
                position += 1
