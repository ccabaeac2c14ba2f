"""Recognises a problem whose binaries mostly decide orders, as in a schedule or a packing."""

from typing import NamedTuple

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Ints
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.search.learning.cliques import find_machines
from pyomo_minlpext.search.learning.machines import Machines
from pyomo_minlpext.search.learning.signed_rows import LinearRows, Variables, arcs_among

#: A row that orders two variables has at most so many terms, and each of the two is in at least so many such rows.
_SHORT = 8
_RIVALS = 4
#: At least this share of the binaries must switch such a row.
_ORDERING_SHARE = 0.25


class Ordering(NamedTuple):
    """Such a problem's variables, rows and machines, and the pairs in which a ``binary`` orders a ``variable``."""

    variables: Variables
    rows: LinearRows
    machines: Machines
    binary: Ints
    variable: Ints

    @classmethod
    def of(cls, formulation: Formulation, box: Box) -> "Ordering | None":
        """The ordering of a formulation, or None if too few of its binaries decide one."""
        if len(formulation.integers) < _RIVALS // 2:
            return None
        variables = Variables.of(formulation, box)
        rows = LinearRows.of(formulation, variables, Matrix.of([]))
        binary, variable = _orders(rows, variables)
        if not len(binary) or np.isin(variables.unfixed_binaries(), binary).sum() <= _ORDERING_SHARE * len(
            variables.unfixed_binaries()
        ):
            return None
        _, arcs = arcs_among(rows, variables)
        return cls(variables, rows, find_machines(arcs, variables.always()), binary, variable)


def _orders(linear: LinearRows, variables: Variables) -> tuple[Ints, Ints]:
    """The pairs of a binary and a variable, where the binary decides if the variable must lie beyond another.

    Such a row has a difference of two variables, and where it is enforced, it does not let that be negative.
    """
    rows = linear.matrix
    row = rows.row_of_entries()
    is_binary = variables.binary[rows.idx >> 1]
    largest = np.zeros((2, len(rows.hi)))
    np.maximum.at(largest, (rows.idx & 1, row), np.where(is_binary, 0.0, rows.val))
    in_difference = ~is_binary & (rows.val == largest[0, row])
    rest = np.where(is_binary, -variables.bounds[rows.idx ^ 1], variables.bounds[rows.idx])
    length = rows.row_sums(np.where(in_difference, 0.0, rows.val * rest)) - rows.hi
    is_difference = (largest[0] == largest[1]) & (largest[0] > 0) & (np.diff(rows.ptr) <= _SHORT)
    is_ordering = is_difference & ~linear.is_equation & (length >= -tol.LOOSELY_MET * np.abs(rows.hi))
    # A row's binary is its switch, or else the one with the largest coefficient.
    binary = linear.switch >> 1
    entries = np.flatnonzero(is_binary & (linear.switch[row] == variables.always()))
    entries = entries[np.argsort(rows.val[entries], kind="stable")]
    binary[row[entries]] = rows.idx[entries] >> 1
    is_ordering &= (binary != variables.always() >> 1) & (rows.row_sums(1.0 * in_difference) >= 2)
    ordered = is_ordering[row] & in_difference
    # In a schedule or a layout, each variable is ordered against several others.
    rivals = np.bincount(rows.idx[ordered] >> 1, minlength=len(variables.binary))
    is_ordering &= rows.row_sums(1.0 * (ordered & (rivals[rows.idx >> 1] >= _RIVALS))) >= 2
    ordered &= is_ordering[row]
    return binary[row[ordered]], rows.idx[ordered] >> 1
