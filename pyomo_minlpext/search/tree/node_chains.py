"""MIR and path cuts at the nodes. They are made on the global box, so they hold in the whole tree.

A round costs about as much as a node, so the rounds are as frequent as they gain about as much as a branching does.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints, inner, new_records, subroutine
from pyomo_minlpext.core.problem.operators import INF
from pyomo_minlpext.core.problem.problem import Box
from pyomo_minlpext.core.problem.tape import Matrix
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.presolve.variable_bounds import VariableBounds
from pyomo_minlpext.relaxation.cuts.aggregation import Aggregator, separate_chains
from pyomo_minlpext.relaxation.cuts.buffer import MIR, PATH, CutBuffer
from pyomo_minlpext.relaxation.cuts.filtering import choose_rows
from pyomo_minlpext.relaxation.cuts.mir import Rounder
from pyomo_minlpext.relaxation.cuts.pool import CutPool
from pyomo_minlpext.relaxation.cuts.row_store import forget_oldest
from pyomo_minlpext.relaxation.cuts.row_sums import Columns, load_point
from pyomo_minlpext.relaxation.node.lp_kernels import LpArrays, add_cut

#: The cuts that a round collects.
_CANDIDATES = 200
#: The most that it adds of those.
_MAX_CUTS = 10
#: The terms that its chains may visit.
_MAX_VISITS = 100_000
#: The least efficacy of a cut.
_MIN_EFFICACY = 0.01
#: The greatest cosine between two cuts of a round.
_MAX_PARALLELISM = 0.7
#: A round has paid if it gains this share of what a branching does on average.
_WORTHWHILE = 0.4
#: The factors on the interval between two rounds, after one that has paid and after one that has not.
_SOONER = 0.5
_LATER = 1.5
#: The weight of the newest branching in that average.
_NEWEST_WEIGHT = 0.05
#: The terms that are visited in a unit of work.
_VISITS_PER_WORK = 150


class ChainSchedule:
    """When the next round is due, and what the last one is measured against."""

    #: The nodes until then, and between the last two rounds.
    wait: float
    interval: float
    #: The moving average of the gain of a branching.
    usual_gain: float


class NodeChains(NamedTuple):
    """The aggregator of the model's rows, its schedule, and work space."""

    aggregator: Aggregator
    schedule: Sequence[ChainSchedule]
    buffer: CutBuffer
    zeros: Floats
    order: Ints

    @classmethod
    def of(cls, formulation: Formulation, box: Box, pool: CutPool) -> "NodeChains":
        """The arrays for a formulation. No round is ever due unless the root has kept such cuts."""
        if not {MIR, PATH} & set(pool.origin[pool.lp_rows].tolist()):
            return _without_rows()._replace(schedule=new_records(ChainSchedule, wait=INF))
        return cls.of_rows(formulation.linear, formulation.variable_bounds, formulation.integer, box)

    @classmethod
    def of_rows(cls, rows: Matrix, bounds: VariableBounds, integer: Flags, box: Box) -> "NodeChains":
        """The arrays for some rows, with a round that is due at once."""
        columns = Columns.of(rows, bounds, integer)
        load_point(columns, box.nearest_to_zero(), *box)
        rounder = Rounder.of(columns)
        return cls(
            Aggregator.of(rounder, np.ones(len(rows.lo), bool), 0),
            new_records(ChainSchedule, interval=1.0),
            CutBuffer.empty(_CANDIDATES, _CANDIDATES * rounder.max_length + len(box.lb)),
            np.zeros(len(box.lb)),
            np.zeros(_CANDIDATES, np.int64),
        )


@cache
def _without_rows() -> NodeChains:
    """Arrays that are never used, and so can serve every search without such cuts."""
    integer = np.zeros(1, bool)
    return NodeChains.of_rows(Matrix.of([]), VariableBounds.none(integer), integer, Box(np.zeros(1), np.ones(1)))


@inner
def is_round_due(chains: NodeChains, branching_gain: float) -> bool:
    """Count a fractional node whose LP has gained this much on its parent's, and return whether it gets a round."""
    schedule = chains.schedule[0]
    if 0.0 <= branching_gain < INF:
        schedule.usual_gain += _NEWEST_WEIGHT * (branching_gain - schedule.usual_gain)
    schedule.wait -= 1.0
    return schedule.wait <= 0.0


@inner
def record_round(chains: NodeChains, gain: float) -> None:
    """Shorten the interval between rounds if one has raised the bound enough, and else lengthen it."""
    schedule = chains.schedule[0]
    has_paid = gain > _WORTHWHILE * schedule.usual_gain
    schedule.interval = max(_SOONER * schedule.interval, 1.0) if has_paid else _LATER * schedule.interval
    schedule.wait = schedule.interval


@subroutine
def cut_by_chains(chains: NodeChains, lp: LpArrays, x: Floats, lb: Floats, ub: Floats) -> int:
    """Add a round of cuts that separate ``x`` and hold on the global box, and count them."""
    buffer = chains.buffer
    state = chains.aggregator.state[0]
    before = state.visits
    load_point(chains.aggregator.rounder.columns, x, lb, ub)
    separate_chains(chains.aggregator, _MAX_VISITS, _MIN_EFFICACY, buffer)
    lp.state[0].work += (state.visits - before + 10 * len(x)) / _VISITS_PER_WORK
    scores = buffer.efficacy[: buffer.finished[0]]
    buffer.finished[0] = 0
    count = choose_rows(
        buffer.ptr, buffer.idx, buffer.val, scores, _MAX_CUTS, _MAX_PARALLELISM, chains.zeros, chains.order
    )
    forget_oldest(lp.pool)
    for k in chains.order[:count]:
        add_cut(lp, buffer, k, 0, 0)
    return count
