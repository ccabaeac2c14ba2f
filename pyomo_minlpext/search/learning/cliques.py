"""Finds the machines: cliques of variables, each two of which lie apart in one order or the other."""

from collections import defaultdict

import numpy as np

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.core.compiled import Floats, Ints, new_records
from pyomo_minlpext.core.problem.tape import pointers
from pyomo_minlpext.search.learning.arcs import Arcs
from pyomo_minlpext.search.learning.machines import Machines, Task

#: On fewer tasks than this, the arcs find nearly all that a machine would.
_MIN_TASKS = 4

#: For each variable and each that it lies apart from, the least distance if it comes first.
Distances = dict[int, dict[int, float]]


def find_machines(arcs: Arcs, always: int) -> Machines:
    """The machines that the arcs state, each followed by its mirror image. ``always`` is the constant switch."""
    distances = _distances(arcs, always)
    machines = []
    for clique in _cliques(distances):
        table = np.array([[distances[u].get(v, np.nan) for v in clique] for u in clique])
        tasks = _tasks(np.array(clique), table)
        if len(tasks) >= _MIN_TASKS:
            mirrored = tasks.copy()
            mirrored["signed"] ^= 1
            mirrored["offset"] = -tasks["offset"] - tasks["duration"]
            machines += [tasks, mirrored]
    every = np.concatenate([new_records(Task, 0), *machines]).view(new_records(Task, 0).dtype)
    return Machines(pointers(map(len, machines)), every, np.arange(len(every)))


def _distances(arcs: Arcs, always: int) -> Distances:
    """The pairs that one binary orders, one way if it is 1 and the other way if it is 0."""
    table: np.ndarray = arcs.arcs  # type: ignore[assignment]
    table = table[(table["tail"] & 1 == 0) & (table["head"] & 1 == 0) & (table["switch"] != always)]
    lengths = {(tail, head, switch): length for tail, head, length, switch in table.tolist()}
    distances: Distances = defaultdict(dict)
    for (tail, head, switch), length in lengths.items():
        back = lengths.get((head, tail, switch ^ 1))
        if back is not None and length + back > 0:
            distances[tail][head] = length
            distances[head][tail] = back
    return distances


def _cliques(distances: Distances) -> list[list[int]]:
    """Maximal cliques, found greedily, that together hold every variable."""
    covered: set[int] = set()
    cliques = []
    for first in sorted(distances, key=lambda u: -len(distances[u])):
        if first in covered:
            continue
        clique = [first]
        candidates = set(distances[first])
        for u in sorted(candidates, key=lambda u: (u in covered, -len(distances[u]), u)):
            if u in candidates:
                clique.append(u)
                candidates.intersection_update(distances[u])
        covered.update(clique)
        if len(clique) >= _MIN_TASKS:
            cliques.append(clique)
    return cliques


def _tasks(signed: Ints, distance: Floats) -> np.ndarray:
    """Tasks that do not overlap if their variables keep these distances.

    A variable may stand for a task's start, its end or its middle. Any offsets will do, given durations with
    ``offset[u] + duration[u] - offset[v] <= distance[u, v]``. The best of two guesses is taken.
    """
    count = len(signed)
    by_row = np.nansum(distance, axis=1)
    by_column = np.nansum(distance, axis=0)
    # These are exact if each distance is the sum of a part from either variable, as it is without changeovers.
    fitted = -(by_row + (count - 1) * by_column) / (count * (count - 2))
    guesses = np.zeros(count), fitted - fitted[0]
    durations = [np.nanmin(distance + offset, axis=1) - offset for offset in guesses]
    best = int(durations[1].sum() > (1 + tol.SMALL_SCALE) * durations[0].sum())
    tasks = new_records(Task, count)
    tasks["signed"] = signed
    tasks["offset"] = guesses[best]
    tasks["duration"] = durations[best] - tol.SUM_ROUNDING * (np.abs(guesses[best]).max() + np.abs(durations[best]))
    return tasks[tasks["duration"] > 0]
