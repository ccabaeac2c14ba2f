"""Finds the sparse vectors that may be parallel, by a hash that a common factor does not change."""

import numpy as np

from pyomo_minlpext.core.compiled import Flags, Floats, Ints


def groups_of_parallel(owner: Ints, position: Ints, value: Floats, candidates: Flags, kind: Ints) -> list[list[int]]:
    """Return groups of those ``candidates`` of one ``kind`` that are probably parallel. The caller has to check.

    Vector ``owner[e]`` has the entry ``value[e]`` at ``position[e]``. The hash is the ratio of its products with two
    random vectors.
    """
    weights, count = np.random.default_rng(0).uniform(1.0, 2.0, (2, position.max(initial=0) + 1)), len(candidates)
    with np.errstate(all="ignore"):
        hashes = np.divide(*(np.bincount(owner, value * weight[position], count) for weight in weights))
        # Single precision hides the differences in rounding. The position sum keeps unrelated vectors apart.
        keys = np.stack([hashes.astype(np.float32), np.bincount(owner, position * position + 1, count), kind])
    chosen = np.flatnonzero(candidates)
    order = chosen[np.lexsort(keys[:, chosen])]
    starts = np.flatnonzero(np.r_[True, (np.diff(keys[:, order]) != 0).any(axis=0), True])
    return [order[starts[k] : starts[k + 1]].tolist() for k in np.flatnonzero(np.diff(starts) > 1).tolist()]
