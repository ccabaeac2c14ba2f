"""The words of a .nl file, from its text or its binary form."""

import io
import struct

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.formats.source import Malformed, real, shown, whole, within

_ENDS = "the file ends too early; it may be truncated"


class TextRecords:
    """A record is a line. Its first character may be a key, and the rest are words."""

    def __init__(self, text: str) -> None:
        self._lines, self.line = io.StringIO(text), 0
        self._words: list[str] = []

    def place(self) -> str:
        return ""

    def words(self) -> list[str]:
        """The next line that has any; none at the end of the file."""
        for line in self._lines:
            self.line += 1
            if words := line.partition("#")[0].split():
                return words
        return []

    def start(self) -> None:
        if self._words:
            raise Malformed(f"{shown(self._words[-1])} is one word too many")
        self._words = self.words()[::-1]
        if not self._words:
            raise Malformed(_ENDS)

    def key(self, optional: bool = False) -> str:
        try:
            self.start()
        except Malformed:
            if optional and not self._words:
                return ""
            raise
        first = self._words.pop()
        if len(first) > 1:
            self._words.append(first[1:])
        return first[0]

    def word(self) -> str | None:
        return self._words.pop() if self._words else None

    def whole(self, what: str, most: float = tol.LARGEST_FILE_INTEGER, least: float = 0) -> int:
        return whole(self.word(), what, most, least)

    def real(self, what: str, infinite: bool = False) -> float:
        return real(self.word(), what, infinite)

    def constant(self, key: str) -> float:
        return self.real("a constant")


class BinaryRecords:
    """Keys are bytes, and numbers are in the byte order of the machine that wrote them."""

    def __init__(self, data: bytes, start: int, order: str) -> None:
        self._data, self._at, self._order = data, start, order
        self.line = 11

    def place(self) -> str:
        return f" (binary data, at byte {self._at})"

    def _take(self, code: str) -> float:
        try:
            (value,) = struct.unpack_from(self._order + code, self._data, self._at)
        except struct.error:
            raise Malformed(_ENDS) from None
        self._at += struct.calcsize(self._order + code)
        return value

    def start(self) -> None:
        pass

    def key(self, optional: bool = False) -> str:
        return "" if optional and self._at >= len(self._data) else chr(int(self._take("B")))

    def word(self) -> str | None:
        length = self.whole("the length of a name", len(self._data) - self._at - 4)
        self._at += length
        return self._data[self._at - length : self._at].decode("latin-1")

    def whole(self, what: str, most: float = tol.LARGEST_FILE_INTEGER, least: float = 0) -> int:
        return within(int(self._take("i")), what, most, least)

    def real(self, what: str, infinite: bool = False) -> float:
        return real(self._take("d"), what, infinite)

    def constant(self, key: str) -> float:
        return real(self._take({"n": "d", "s": "h", "l": "i"}[key]), "a constant")
