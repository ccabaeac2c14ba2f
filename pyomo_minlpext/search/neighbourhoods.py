"""Neighbourhoods in which to look for a better point: most integers are fixed, and a short search settles the rest."""

import numpy as np

from pyomo_minlpext.compiled import Floats, Ints
from pyomo_minlpext.problem.points import Extension
from pyomo_minlpext.relaxation.outer import OuterApproximation
from pyomo_minlpext.search.nodes import Change

SCOUTING_NODES = 100
#: The search starts after this many LPs. It gets this share of them, and more after each success.
_PATIENCE, _SHARE = 200, 0.1


class Neighbourhoods:
    """RENS without an incumbent. With one, in turn RINS and the variables around a few rows that are drawn."""

    def __init__(self, outer: OuterApproximation, seed: int) -> None:
        self._outer, self._rng = outer, np.random.default_rng(seed)
        self._first = outer.control.budget.lp_solves + _PATIENCE
        self._lps = self._calls = 0
        self._extend: Extension | None = None
        #: The share of the integers to leave free, which follows what the search can exhaust; and recent success.
        self._free, self._credit = 0.3, 1.0

    def next(self, x: Floats | None) -> Change | None:
        """None unless a search is due."""
        outer, best = self._outer, self._outer.control.incumbent.point
        share = _SHARE * (0.3 + 2 * self._credit)
        if x is None or len(outer.integers) < 10 or self._lps >= share * (outer.control.budget.lp_solves - self._first):
            return None
        self._calls += 1
        integers = outer.integers[outer.box.lb[outer.integers] < outer.box.ub[outer.integers]]
        if best is None:
            return Change(integers, np.floor(x[integers] + 1e-6), np.ceil(x[integers] - 1e-6))
        self._extend = self._extend or Extension(outer.formulation.lifted, len(best))
        target = np.clip(np.rint(self._extend(best)[integers]), outer.box.lb[integers], outer.box.ub[integers])
        differs = np.abs(x[integers] - target) > 1e-3
        keys = self._rng.random(len(integers)) - differs if self._calls % 2 else self._distances(integers, target)
        fixed = np.argsort(keys, kind="stable")[int(self._free * len(integers)) + 1 :]
        return Change(integers[fixed], target[fixed], target[fixed])

    def _distances(self, integers: Ints, target: Floats) -> Floats:
        """How far each variable is from two drawn ones, through rows whose length is a random time to pass."""
        rows, size = self._outer.formulation.linear, len(self._outer.box.lb)
        owner, delay = rows.row_of_entries(), np.diff(rows.ptr) * self._rng.exponential(size=len(rows.lo))
        distance, chosen = np.full(size, np.inf), integers[target != 0] if target.any() else integers
        distance[self._rng.choice(chosen, 2 if len(chosen) else 0)] = 0.0
        for _ in range(6):
            reached = np.full(len(rows.lo), np.inf)
            np.minimum.at(reached, owner, distance[rows.idx])
            np.minimum.at(distance, rows.idx, (reached + delay)[owner])
        return distance[integers]

    def learn(self, lps: int, exhausted: bool, improved: bool) -> None:
        events = self._outer.control.budget.events
        events["neighbourhoods"] += 1
        events["neighbourhood points"] += improved
        self._lps += lps + 5
        self._credit = 0.85 * self._credit + 0.3 * improved
        if not improved:
            self._free = min(max(self._free * (1.15 if exhausted else 0.8), 0.02), 0.9)
