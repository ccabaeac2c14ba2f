"""Copies of an outer approximation on the workers, kept in step by what each task and each answer carries."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from types import MethodType
from typing import Any, NamedTuple

import numpy as np

from pyomo_minlpext.compiled import Floats
from pyomo_minlpext.control.budget import Budget, Status, Stop
from pyomo_minlpext.control.gate import Gate
from pyomo_minlpext.control.incumbent import Incumbent
from pyomo_minlpext.control.settings import Settings
from pyomo_minlpext.control.watch import Control, Silent
from pyomo_minlpext.engines.select import linear_engines
from pyomo_minlpext.parallel.parcels import Parcel
from pyomo_minlpext.presolve.formulation import Formulation
from pyomo_minlpext.problem.problem import Box, Problem
from pyomo_minlpext.problem.tape import Matrix
from pyomo_minlpext.propagation.lagrangian import LagrangianBounds
from pyomo_minlpext.propagation.propagator import Propagator
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.relaxation.standalone import Workbench


class _Blueprint(NamedTuple):
    formulation: Formulation
    settings: Settings
    gate: Gate
    incumbent: Incumbent
    #: The global cuts, and which of them do not age.
    cuts: Matrix
    pinned: int
    learnt: LagrangianBounds | None
    implied: Propagator | None
    has_cycles: bool


@dataclass
class Replica:
    outer: OuterApproximation
    bench: Workbench
    #: What a kind of task builds on the first call and uses again.
    kept: Any = None


class _Order(NamedTuple):
    function: Callable[[Replica, Any], Any]
    argument: Any
    box: Box
    point: Floats | None
    cutoff: float
    seconds: float


class _Reply(NamedTuple):
    """``value`` is None if the task was stopped, and then holds nothing."""

    value: Any
    stopped: Status | None
    points: list[Floats]
    cutoff: float
    work: Counter[str]
    cuts: Counter[str]
    events: Counter[str]


_WORK = ("nodes", "lp_solves", "nlp_solves")


class Replicas:
    """The coordinator's side. The outer approximation is copied as it is at the first task."""

    def __init__(self, outer: OuterApproximation, bench: Workbench) -> None:
        self._outer, self._crew = outer, bench.crew

    @cached_property
    def _parcel(self) -> Parcel:
        outer, control = self._outer, self._outer.control
        settings = replace(outer.settings, threads=1, executor=None, time_limit=math.inf, node_limit=math.inf)
        cuts = outer.lp.pool.global_cuts()
        blueprint = _Blueprint(
            outer.formulation,
            settings,
            control.gate,
            control.incumbent,
            *cuts,
            outer.learnt,
            outer.implied,
            bool(outer.cycles),
        )
        return Parcel(_open, blueprint, _stand_in)

    def _order(self, function: Callable[[Replica, Any], Any], argument: Any) -> _Order:
        budget, _, incumbent, _ = self._outer.control
        return _Order(function, argument, self._outer.box, incumbent.point, incumbent.cutoff, budget.remaining())

    def submit(self, function: Callable[[Replica, Any], Any], argument: Any, tag: Any) -> None:
        self._crew.submit(self._parcel, _fill, self._order(function, argument), tag)

    def collect(self, patient: bool) -> Iterator[tuple[Any, Any]]:
        return ((tag, self._absorb(reply)) for tag, reply in self._crew.collect(patient))

    def map(self, function: Callable[[Replica, Any], Any], arguments: Sequence[Any]) -> Iterator[tuple[int, Any]]:
        orders = [self._order(function, argument) for argument in arguments]
        return ((k, self._absorb(reply)) for k, reply in self._crew.map(self._parcel, _fill, orders))

    def _absorb(self, reply: _Reply | None) -> Any:
        if reply is None:
            return None
        budget, _, incumbent, _ = self._outer.control
        for name in _WORK:
            setattr(budget, name, getattr(budget, name) + reply.work[name])
        budget.cuts.update(reply.cuts)
        budget.events.update(reply.events)
        for point in reply.points:
            incumbent.offer(point, "worker")
        # A worker has discarded all that misses its cutoff, which is right only if we hold a point as good.
        if reply.cutoff < incumbent.cutoff - 1e-12 * abs(reply.cutoff):
            self._crew.give_up("a worker accepted a point that is not feasible here")
            return None
        if reply.stopped not in (None, Status.TIME_LIMIT):
            self._crew.give_up(f"a worker stopped with the status '{reply.stopped.value}'")
        return reply.value


def _stand_in(value: Any) -> Any:
    """The user's components stay at home, and so do the methods that name them."""
    if hasattr(value, "parent_block") and not isinstance(value, type):
        return str, ("a constraint",)
    return (getattr, (Problem(), "name")) if isinstance(value, MethodType) else NotImplemented


@contextmanager
def _open(blueprint: _Blueprint) -> Iterator[Replica]:
    formulation, settings, gate, incumbent, cuts, pinned, learnt, implied, has_cycles = blueprint
    with ExitStack() as stack:
        bench = Workbench.of(settings, Budget(settings), stack.enter_context(linear_engines(settings.mip_solver)))
        if settings.mip_solver == "highs":  # it needs nothing kept, and each task frees its scheduler
            stack.close()
        control = Control(bench.budget, gate, incumbent, Silent())
        with np.errstate(invalid="ignore", over="ignore"):
            outer = OuterApproximation(formulation, settings, bench.engines, bench.local, control)
        outer.learnt, outer.implied = learnt, implied
        if has_cycles:
            outer.start_cycles()
        outer.lp.add_checked(cuts)
        outer.lp.pool.pin(pinned)
        yield Replica(outer, bench)


def _fill(replica: Replica, order: _Order) -> _Reply:
    outer, (budget, _, incumbent, _) = replica.outer, replica.outer.control
    budget.allow(order.seconds)
    before, known = _account(budget), {id(point) for _, point in incumbent.pool.entries}
    if order.point is not None:
        incumbent.offer(order.point, "coordinator")
    incumbent.look_below(order.cutoff)
    incumbent.bound = -math.inf  # an earlier task's was about other subtrees
    # Both boxes hold every point below our cutoff. If they do not meet there is none, and either will do.
    outer.box.lb[:], outer.box.ub[:] = np.maximum(order.box.lb, outer.box.lb), np.minimum(order.box.ub, outer.box.ub)
    if (outer.box.lb > outer.box.ub).any():
        outer.box.lb[:], outer.box.ub[:] = order.box
    value = stopped = None
    try:
        with linear_engines("highs"), np.errstate(invalid="ignore", over="ignore"):
            value = order.function(replica, order.argument)
    except Stop as stop:
        stopped = stop.status
    points = [point for _, point in incumbent.pool.entries if id(point) not in known]
    points += [incumbent.point] if incumbent.point is not None and incumbent.cutoff < order.cutoff else []
    work, cuts, events = (now - then for now, then in zip(_account(budget), before))
    return _Reply(value, stopped, points, incumbent.cutoff, work, cuts, events)


def _account(budget: Budget) -> tuple[Counter[str], Counter[str], Counter[str]]:
    return Counter({name: getattr(budget, name) for name in _WORK}), budget.cuts.copy(), budget.events.copy()
