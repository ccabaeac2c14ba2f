"""Values, gradients and Hessians of the functions on a tape. An undefined value is NaN."""

import math

import numpy as np

from pyomo_minlpext.compiled import Floats, inner, kernel
from pyomo_minlpext.problem.operators import MAX, MUL, SUM, derivatives
from pyomo_minlpext.problem.tape import Tape


@inner
def gather(tape: Tape, f: int, x: Floats, w: Floats) -> int:
    """Copy the variables of function ``f`` into their slots, and count them."""
    start = tape.var_ptr[f]
    count = tape.var_ptr[f + 1] - start
    for k in range(count):
        w[k] = x[tape.var[start + k]]
    return count


@inner
def _largest(tape: Tape, node: int, w: Floats) -> int:
    best = tape.arg[tape.arg_ptr[node]]
    for a in range(tape.arg_ptr[node], tape.arg_ptr[node + 1]):
        if w[tape.arg[a]] > w[best]:
            best = tape.arg[a]
    return best


@inner
def forward(tape: Tape, f: int, w: Floats) -> float:
    """Fill the slots of the nodes from those of the variables, and give the value."""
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


@inner
def backward(tape: Tape, f: int, w: Floats, adjoint: Floats) -> bool:
    """After ``forward``: put the gradient into the variables' slots, and say whether it is finite."""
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


@kernel
def values(tape: Tape, x: Floats) -> Floats:
    """The value of every function."""
    w = np.empty(tape.width)
    out = np.empty(len(tape.var_ptr) - 1)
    for f in range(len(out)):
        gather(tape, f, x, w)
        out[f] = forward(tape, f, w)
    return out


@kernel
def gradients(tape: Tape, x: Floats) -> Floats:
    """The gradient of every function, aligned with ``tape.var``."""
    w, adjoint = np.empty(tape.width), np.empty(tape.width)
    out = np.empty(len(tape.var))
    for f in range(len(tape.var_ptr) - 1):
        count = gather(tape, f, x, w)
        defined = not math.isnan(forward(tape, f, w))
        backward(tape, f, w, adjoint)
        for k in range(count):
            out[tape.var_ptr[f] + k] = adjoint[k] if defined else math.nan
    return out


@inner
def _hessian_column(tape: Tape, f: int, j: int, w: Floats, adjoint: Floats, dw: Floats, column: Floats) -> None:
    """Differentiate both sweeps along local variable ``j``."""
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


@kernel
def hessians(tape: Tape, x: Floats, weights: Floats, out: Floats) -> None:
    """The weighted Hessian of each function: its lower triangle by rows, one after the other.

    With one function per term of a sum, these small dense blocks make up a sparse Hessian.
    """
    w, adjoint = np.empty(tape.width), np.empty(tape.width)
    dw, column = np.empty(tape.width), np.empty(tape.width)
    at = 0
    for f in range(len(weights)):
        count = gather(tape, f, x, w)
        defined = not math.isnan(forward(tape, f, w))
        backward(tape, f, w, adjoint)
        for j in range(count):
            _hessian_column(tape, f, j, w, adjoint, dw, column)
            for k in range(j + 1):
                out[at] = weights[f] * column[k] if defined else math.nan
                at += 1
