"""The bytes of an input file: their size limit, and their recoding to UTF-8."""

import codecs
import re
import warnings
from os import PathLike

FilePath = str | PathLike[str]

MAX_BYTES = 4 * 2**30
BLOCK = 2**24

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Bytes that Windows-1252 lacks, a word in another script, or a piece of UTF-8.
_NOT_WESTERN = rb"[\0\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]"


class LineError(ValueError):
    """A fault of one line, without which the others could still be read."""

    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(message)
        self.line = int(line)


def line_error(path: FilePath, line: int, problem: str) -> LineError:
    return LineError(f"{path}, line {line}: {problem}", line)


def check_size(what: object, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what}: more than the limit of {MAX_BYTES / 2**30:g} GiB; process the data in parts"
        )


def to_utf8(path: FilePath, data: bytearray, encoding: str | None, first: int = 1) -> bytearray:
    """The same text in UTF-8, with line feeds for line ends. ``first`` numbers its first line."""
    encoding = declared_encoding(data, encoding)
    if encoding or not data.isascii():
        try:
            text = data.decode(encoding or "utf-8")
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}; try --encoding cp1252") from None
        except UnicodeDecodeError as error:
            line = data.count(b"\n", 0, error.start) + first
            problem = f"not {encoding or 'UTF-8'} text"
            if encoding or re.search(_NOT_WESTERN, data):
                remedy = "name its --encoding, or save it as UTF-8 text, xlsx or Parquet"
                raise line_error(path, line, f"{problem}; {remedy}") from None
            warnings.warn(
                f"{path}, line {line}: {problem}, so read as Windows-1252; pass --encoding if "
                "names look wrong",
                stacklevel=2,
            )
            text = data.decode("cp1252")
        data = bytearray(text.replace("\ufeff", ""), "utf-8")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if data.endswith((b"\x1a", b"\x1a\n")):  # the DOS end-of-file mark
        del data[data.rindex(b"\x1a") :]
    if (position := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, position) + first
        problem = "binary data; remove it, or save the file as CSV, xlsx or Parquet"
        raise line_error(path, line, problem)
    return data


def drop_half_line(path: FilePath, data: bytearray, encoding: str | None) -> None:
    """Cut off a last line that has no line end, perhaps in the middle of a character."""
    wide = re.match(r"(?i)utf[-_]?(16|32)", declared_encoding(data, encoding) or "")
    size = int(wide[1]) // 8 if wide else 1
    last = max(data.rfind(b"\n"), data.rfind(b"\r"))
    end = (last // size + 1) * size
    if last >= 0 and data[end:].strip(b" \t\x1a"):
        line = data.count(b"\n") + 1
        warnings.warn(
            f"{path}, line {line}: the line has no end yet, so it waits for next time", stacklevel=2
        )
        del data[end:]


def declared_encoding(data: bytearray, given: str | None) -> str | None:
    start = bytes(data[:200])
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if given:
        return given
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    xml = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", start)
    return xml[1].decode() if xml else None
