"""The effort limit of an optional step."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

_Item = TypeVar("_Item")


class EffortBudget:
    """An effort limit that each success extends.

    A step that finds nothing thus costs little on a model of any size, and one that keeps finding covers all of it.
    """

    def __init__(self, initial: float, per_success: float) -> None:
        self._left = initial
        self._per_success = per_success

    def charge(self, effort: float) -> None:
        """Take some effort off the budget."""
        self._left -= effort

    def reward(self, successes: float = 1) -> None:
        """Add what so many successes earn."""
        self._left += successes * self._per_success

    def over(self, items: Iterable[_Item]) -> Iterator[_Item]:
        """Yield items for as long as the budget lasts. Each is charged an effort of one."""
        for item in items:
            if self._left <= 0:
                return
            self._left -= 1
            yield item
