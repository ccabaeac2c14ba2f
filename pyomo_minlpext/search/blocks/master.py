"""The LP over the linking variables and one estimate of each block's objective, which its cuts hold up."""

from collections.abc import Sequence

import numpy as np

from pyomo_minlpext.core.control.control import Control
from pyomo_minlpext.core.problem.problem import Box, Row
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.engines.subsolvers import Subsolvers
from pyomo_minlpext.relaxation.node.lp import Lp, LpSolution
from pyomo_minlpext.search.blocks.envelope import Envelope
from pyomo_minlpext.search.blocks.structure import BlockStructure


def solve_master(
    structure: BlockStructure, envelopes: Sequence[Envelope], box: Box, subsolvers: Subsolvers, control: Control
) -> LpSolution:
    """Solve the LP on a box of the linking variables. Each block must have a cut."""
    size = len(structure.linking)
    reach = np.abs(box).max(axis=0)
    rows = []
    largest = np.ones(len(envelopes))
    for k, (block, envelope) in enumerate(zip(structure.blocks, envelopes)):
        for cut in envelope.cuts:
            terms = {j: price for j, price in zip(block.shared.tolist(), cut.prices.tolist()) if price}
            rows.append(Row(terms | {size + k: 1.0}, lo=cut.bound))
            largest[k] = max(largest[k], abs(cut.bound) + np.abs(cut.prices) @ reach[block.shared])
    # No cut leaves this range, so it does not change the optimum. A safe bound needs it to be finite.
    whole = Box(np.append(box.lb, -2 * largest), np.append(box.ub, 2 * largest))
    cost = np.append(structure.cost, np.ones(len(envelopes)))
    matrix = Matrix.stacked([structure.rows, Matrix.of(rows)])
    return Lp(subsolvers.engines.lp, cost, structure.constant, matrix, whole, control).solve(whole)
