"""The one place that opens a file: gzip, encodings, numbers, and the limits on size."""

import codecs
import gzip
import math
import re
import zlib
from pathlib import Path

from pyomo_minlpext import tolerances as tol
from pyomo_minlpext.errors import FormatError

MAX_BYTES = 1 << 30
#: Beyond its first megabytes, an archive may not expand more than this many times.
MAX_EXPANSION, _SMALL = 200, 1 << 26
MAX_DEPTH = 1_000_000
_CHUNK = 1 << 22
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
#: Without a mark, the zero bytes among the first four show a wide encoding.
_WIDE = {"0111": "utf-32-le", "1110": "utf-32-be", "0101": "utf-16-le", "1010": "utf-16-be"}


class Malformed(Exception):
    """What is wrong. The reader adds the file and the line."""


class Source:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
        self.extension, self.stem = self._plain.suffix.lower(), self._plain.stem

    def beside(self, extension: str) -> "Source | None":
        """The file of the same stem with another extension, in either case, plain or gzipped."""
        for status in (extension, extension.upper(), extension + ".gz", extension.upper() + ".GZ"):
            if (path := self._plain.with_name(self.stem + status)).is_file():
                return Source(path)
        return None

    def data(self) -> bytes:
        with self.path.open("rb") as file:
            size, packed = self.path.stat().st_size, file.peek(2)[:2] == b"\x1f\x8b"
            most = min(MAX_BYTES, max(_SMALL, MAX_EXPANSION * size))
            try:
                if packed:  # measured first, so that a bomb costs no memory
                    file, size = gzip.GzipFile(fileobj=file), 0  # type: ignore[assignment]
                    while size <= most and (chunk := file.read(_CHUNK)):
                        size += len(chunk)
                    file.seek(0)
                if size > most:
                    raise FormatError(self.path, None, f"it holds more than the limit of {most:,} bytes")
                return file.read(size)
            except (gzip.BadGzipFile, EOFError, zlib.error) as error:
                raise FormatError(self.path, None, f"its gzip archive is truncated or damaged ({error})") from None

    def text(self, data: bytes | None = None) -> str:
        """With ``\\n`` for every line end. The syntax is ASCII, so a guessed code page can only misspell a name."""
        data = self.data() if data is None else data
        zeros = "".join(str(int(not byte)) for byte in data[:4])
        marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), _WIDE.get(zeros))
        declared = re.findall(rb"""^<\?xml[^>]*encoding=["']([\w.-]+)""", data[:200])
        for encoding in [marked] if marked else ["utf-8", *map(bytes.decode, declared), "cp1252", "latin-1"]:
            try:
                return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
            except (UnicodeError, LookupError):
                continue
        line = data.decode(str(marked), "replace").partition("\ufffd")[0].count("\n") + 1
        raise FormatError(self.path, line, f"the text is not valid {marked}")


def whole(word: str | None, what: str, most: float = tol.LARGEST_FILE_INTEGER, least: float = 0) -> int:
    try:
        value = int(word or "")
    except ValueError:
        raise Malformed(f"{what} should be a whole number, not {shown(word)}") from None
    return within(value, what, most, least)


def within(value: int, what: str, most: float, least: float = 0) -> int:
    if not least <= value <= most:
        allowed = f"it must be from {least:,.0f} to {most:,.0f}" if most >= least else "there is none to refer to"
        raise Malformed(f"{what} is {shown(str(value))}, but {allowed}")
    return value


def real(word: str | float | None, what: str, infinite: bool = False) -> float:
    try:
        value = float("" if word is None else word)
    except ValueError:
        value = math.nan
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise Malformed(f"{what} should be a {'' if infinite else 'finite '}number, not {shown(word)}")
    return value


def shown(word: object) -> str:
    text = str(word)
    return "missing" if word is None else repr(text if len(text) <= 30 else text[:30] + "...")
