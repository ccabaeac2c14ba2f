"""Opens model files and parses their numbers. Gzip, text encodings and the limits on size are handled here."""

import codecs
import gzip
import math
import re
import zlib
from pathlib import Path

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.errors import FormatError

#: The most bytes that a file may hold, after decompression.
MAX_BYTES = 1 << 30
#: An archive may expand at most this many times, unless the result has no more bytes than the second number.
MAX_EXPANSION, _ALWAYS_ALLOWED_BYTES = 200, 1 << 26
#: The deepest nesting of an expression or of XML elements.
MAX_DEPTH = 1_000_000
#: The bytes that are decompressed at a time while an archive's size is measured.
_CHUNK = 1 << 22
#: The encoding for each byte order mark. UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
#: Without a byte order mark, the encoding by which of the first four bytes are zero (written as 1).
_ENCODING_BY_ZEROS = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}


class Malformed(Exception):
    """A file's content is wrong. The reader turns this into a ``FormatError`` with the file and the line."""


class Source:
    """A file to read, which may be gzipped. Its ``stem`` and its lower-case ``extension`` leave out any ``.gz``."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._path_without_gz = path.with_suffix("") if path.suffix.lower() == ".gz" else path
        self.extension, self.stem = self._path_without_gz.suffix.lower(), self._path_without_gz.stem

    def sibling(self, extension: str) -> "Source | None":
        """Return the file with this stem and another extension, in upper or lower case, plain or gzipped, or None."""
        for suffix in (extension, extension.upper(), extension + ".gz", extension.upper() + ".GZ"):
            if (path := self._path_without_gz.with_name(self.stem + suffix)).is_file():
                return Source(path)
        return None

    def data(self) -> bytes:
        """Return the file's bytes, decompressed. Raise ``FormatError`` if they are too many or damaged."""
        with self.path.open("rb") as file:
            size, is_gzipped = self.path.stat().st_size, file.peek(2)[:2] == b"\x1f\x8b"
            max_size = min(MAX_BYTES, max(_ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * size))
            try:
                if is_gzipped:  # the size is measured first, so that a decompression bomb costs no memory
                    file, size = gzip.GzipFile(fileobj=file), 0  # type: ignore[assignment]
                    while size <= max_size and (chunk := file.read(_CHUNK)):
                        size += len(chunk)
                    file.seek(0)
                if size > max_size:
                    raise FormatError(self.path, None, f"it holds more than the limit of {max_size:,} bytes")
                return file.read(size)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise FormatError(self.path, None, f"its gzip archive is truncated or damaged ({error})") from None

    def text(self, data: bytes | None = None) -> str:
        """Return the file's text, or that of ``data`` if it was read already, with ``\\n`` for every line end.

        The encoding may have to be guessed. Both formats have an ASCII syntax, so a wrong code page can only misspell a
        name.
        """
        data = self.data() if data is None else data
        zeros = "".join(str(int(not byte)) for byte in data[:4])
        marked = next(
            (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), _ENCODING_BY_ZEROS.get(zeros)
        )
        declared = re.findall(rb"""^<\?xml[^>]*encoding=["']([\w.-]+)""", data[:200])
        for encoding in [marked] if marked else ["utf-8", *map(bytes.decode, declared), "cp1252", "latin-1"]:
            try:
                return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
            except (UnicodeError, LookupError):
                continue
        line = data.decode(str(marked), "replace").partition("\ufffd")[0].count("\n") + 1
        raise FormatError(self.path, line, f"the text is not valid {marked}")


def parse_integer(word: str | None, what: str, maximum: float = tol.LARGEST_FILE_INTEGER, minimum: float = 0) -> int:
    """Parse an integer from ``minimum`` to ``maximum``. ``what`` names it in the message of ``Malformed``."""
    try:
        value = int(word or "")
    except ValueError:
        raise Malformed(f"{what} should be a whole number, not {quoted(word)}") from None
    return in_range(value, what, maximum, minimum)


def in_range(value: int, what: str, maximum: float, minimum: float = 0) -> int:
    """Return ``value``, or raise ``Malformed`` about ``what`` if it is not from ``minimum`` to ``maximum``."""
    if not minimum <= value <= maximum:
        allowed = (
            f"it must be from {minimum:,.0f} to {maximum:,.0f}" if maximum >= minimum else "there is none to refer to"
        )
        raise Malformed(f"{what} is {quoted(str(value))}, but {allowed}")
    return value


def parse_real(word: str | float | None, what: str, infinite: bool = False) -> float:
    """Parse a number, which must be finite unless ``infinite`` is set. ``what`` names it in the error message."""
    try:
        value = float("" if word is None else word)
    except ValueError:
        value = math.nan
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise Malformed(f"{what} should be a {'' if infinite else 'finite '}number, not {quoted(word)}")
    return value


def quoted(word: object) -> str:
    """Return a word as an error message shows it: quoted and cut to 30 characters, or "missing" for None."""
    text = str(word)
    return "missing" if word is None else repr(text if len(text) <= 30 else text[:30] + "...")
