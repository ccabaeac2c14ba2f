"""Finds the products and powers that matter at a point, but are too small there for an LP's tolerances.

They show a scaling that has followed the bounds, where those are far wider than the region of good points.
"""

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats
from pyomo_minlpext.core.problem.derivatives import values
from pyomo_minlpext.core.problem.exactness import enforced_rows
from pyomo_minlpext.core.problem.graph import Form
from pyomo_minlpext.core.problem.operators import MUL, POW
from pyomo_minlpext.core.problem.problem import Problem, Row
from pyomo_minlpext.core.problem.tape import Matrix, Tape

#: A term is tiny if its value without its coefficient is below this.
_TINY = 2.0**-15
#: It matters if it makes up this share of its row's terms, or of the objective's.
_SHARE = 0.1


def variables_of_tiny_terms(problem: Problem, x: Floats) -> list[int]:
    """Return the continuous variables of the tiny terms at ``x``, but for terms with a factor that may be noise."""
    graph = problem.graph
    rows = Matrix.of([*(row for row in enforced_rows(problem, x) if not row.is_linear()), Row(problem.objective.terms)])
    sizes = np.abs(values(Tape.of(graph, [Form({ref: 1.0}) for ref in rows.idx.tolist()]), x))
    weighted = np.abs(rows.val) * sizes
    matters = weighted > _SHARE * rows.row_sums(weighted)[rows.row_of_entries()]
    found = set[int]()
    for ref in rows.idx[matters & (sizes < _TINY)].tolist():
        is_monomial = graph.op(ref) in (MUL, POW)
        variables = graph.variables([ref])
        if is_monomial and tol.RESOLVED_SIZE < np.abs(x[variables]).min() < _TINY**0.25:
            found.update(j for j in variables if not problem.integer[j])
    return sorted(found)
