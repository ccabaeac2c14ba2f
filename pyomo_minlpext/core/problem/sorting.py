"""Sorting for kernels, without the arrays that NumPy's would create."""

from pyomo_minlpext.core.compiled import Floats, Ints, subroutine


@subroutine
def order_by_falling(keys: Floats, order: Ints) -> None:
    """Write the positions of ``keys`` to the start of ``order``, largest key first. The sort is stable.

    This is Shell's sort.
    """
    step = len(keys)
    for k in range(len(keys)):
        order[k] = k
    for _ in range(len(keys)):
        if step == 1:
            break
        step = max(5 * step // 11, 1)
        for k in range(step, len(keys)):
            moved, at = order[k], k
            for _ in range(k):
                if at < step or not (keys[order[at - step]], moved) < (keys[moved], order[at - step]):
                    break
                order[at], at = order[at - step], at - step
            order[at] = moved
