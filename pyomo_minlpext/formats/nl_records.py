"""Reads the keys, words and numbers of a .nl file. The text and the binary form have the same interface."""

import io
import struct

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.formats.source import Malformed, in_range, parse_integer, parse_real, quoted

_TRUNCATED = "the file ends too early; it may be truncated"


class TextRecords:
    """The records of a text .nl file.

    A record is a line of words, whose first character may be a key that says what follows. ``line`` is the number of
    the last line read. In all methods, ``what`` names the value for an error message.
    """

    def __init__(self, text: str) -> None:
        self._lines = io.StringIO(text)
        self.line = 0
        self.ends_in_number = text.endswith(tuple("0123456789."))
        #: The unread words of the current record, last first.
        self._words: list[str] = []

    def position(self) -> str:
        """Return what an error message adds to the line number: nothing, for text."""
        return ""

    def words(self) -> list[str]:
        """Return the words of the next line that has any outside a comment, or an empty list at the end of the file."""
        for line in self._lines:
            self.line += 1
            if words := line.partition("#")[0].split():
                return words
        return []

    def start(self) -> None:
        """Move to the next record. Raise ``Malformed`` if the current one has unread words, or the file ends."""
        if self._words:
            raise Malformed(f"{quoted(self._words[-1])} is one word too many")
        self._words = self.words()[::-1]
        if not self._words:
            raise Malformed(_TRUNCATED)

    def key(self, optional: bool = False) -> str:
        """Move to the next record and return its key. If ``optional``, the end of the file gives an empty string."""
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
        """Read the record's next word, or return None if it has no more."""
        return self._words.pop() if self._words else None

    def integer(self, what: str, maximum: float = tol.LARGEST_FILE_INTEGER, minimum: float = 0) -> int:
        """Read an integer from ``minimum`` to ``maximum``."""
        return parse_integer(self.word(), what, maximum, minimum)

    def real(self, what: str, infinite: bool = False) -> float:
        """Read a number, which must be finite unless ``infinite`` is set."""
        return parse_real(self.word(), what, infinite)

    def declared_integer(self, what: str) -> float:
        """Read a value of an integer suffix. Pyomo declares the weights of ordered sets so, whatever they are."""
        return self.real(what)

    def constant(self, key: str) -> float:
        """Read a constant of an expression. In text, its ``key`` makes no difference."""
        return self.real("a constant")


class BinaryRecords:
    """The records of a binary .nl file, from the byte ``start`` on.

    Keys are single bytes. Numbers have the byte ``order`` of the machine that wrote them, "<" or ">" as for ``struct``.
    ``line`` is always the one after the ten lines of the text header.
    """

    def __init__(self, data: bytes, start: int, order: str) -> None:
        self._data = data
        self._offset = start
        self._order = order
        self.line = 11

    def position(self) -> str:
        """Return what an error message adds to the line number: the byte offset."""
        return f" (binary data, at byte {self._offset})"

    def _unpack(self, code: str) -> float:
        """Read one value of the ``struct`` type ``code``."""
        try:
            (value,) = struct.unpack_from(self._order + code, self._data, self._offset)
        except struct.error:
            raise Malformed(_TRUNCATED) from None
        self._offset += struct.calcsize(self._order + code)
        return value

    def start(self) -> None:
        """Do nothing, since binary records have no separators."""

    def key(self, optional: bool = False) -> str:
        """Read a key. If ``optional``, the end of the file gives an empty string."""
        return "" if optional and self._offset >= len(self._data) else chr(int(self._unpack("B")))

    def word(self) -> str | None:
        """Read a name, which is stored after its length."""
        length = self.integer("the length of a name", len(self._data) - self._offset - 4)
        self._offset += length
        return self._data[self._offset - length : self._offset].decode("latin-1")

    def integer(self, what: str, maximum: float = tol.LARGEST_FILE_INTEGER, minimum: float = 0) -> int:
        """Read a four-byte integer from ``minimum`` to ``maximum``."""
        return in_range(int(self._unpack("i")), what, maximum, minimum)

    def real(self, what: str, infinite: bool = False) -> float:
        """Read a double, which must be finite unless ``infinite`` is set."""
        return parse_real(self._unpack("d"), what, infinite)

    def declared_integer(self, what: str) -> float:
        """Read a value of an integer suffix."""
        return self.integer(what, minimum=-tol.LARGEST_FILE_INTEGER)

    def constant(self, key: str) -> float:
        """Read a constant of an expression: a double for the key "n", a short for "s", and an int for "l"."""
        return parse_real(self._unpack({"n": "d", "s": "h", "l": "i"}[key]), "a constant")
