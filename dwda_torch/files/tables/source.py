"""The bytes of an input file: their size limit, and their recoding to UTF-8."""

import codecs
import re
from collections.abc import Collection
from os import PathLike

import numpy as np

from .messages import line_error, warn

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
_NOT_WESTERN = rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{3}|[\xc2-\xdf][\x80-\xbf]"
# Control characters that text has no use for, and runs of zeros within a line.
_CONTROL = r"[\x01-\x08\x0e-\x19\x1c-\x1f]|(?<![\0\n])\0+(?![\0\r\n])"
NOT_A_TABLE = (
    "not a table that can be read; save it as UTF-8 text (CSV, JSON Lines), xlsx or Parquet"
)


def check_size(what: object, size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what}: more than the limit of {MAX_BYTES / 2**30:g} GiB; process the data in parts"
        )


def to_utf8(
    path: FilePath,
    data: bytearray,
    encoding: str | None,
    first: int = 1,
    skip: Collection[int] = (),
) -> bytearray:
    """The same text in UTF-8, with line feeds for line ends, and the lines in ``skip`` blank.

    ``first`` numbers its first line.
    """
    encoding = declared_encoding(data, encoding)
    if _is_binary(data, encoding):
        raise line_error(path, first, f"binary data, {NOT_A_TABLE}", stray=False)
    if unit_size(encoding) > 1:  # lines are found byte by byte below
        data, encoding = _recode(path, data, encoding, first), "utf-8"
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if skip:
        lines = enumerate(data.split(b"\n"), first)
        data = bytearray(b"\n").join(b"" if number in skip else line for number, line in lines)
    if b"\0" in data or (b"\xff" in data and b"\xff" * 4 in data):
        data = _drop_unwritten(path, data, first)
    if encoding or not data.isascii():
        data = _recode(path, data, encoding, first)
    if data.endswith((b"\x1a", b"\x1a\n")):  # the DOS end-of-file mark
        data = data[: data.rindex(b"\x1a")]
    return data


def _is_binary(data: bytearray, encoding: str | None) -> bool:
    """Whether the start is no plain UTF-8, and control characters run through it."""
    text = data[:8192].decode(
        encoding if encoding and unit_size(encoding) > 1 else "utf-8", "replace"
    )
    controls = len(re.findall(_CONTROL, text))
    return bool(re.search("[\0\ufffd]", text)) and controls > 2 + len(text) / 100


def _drop_unwritten(path: FilePath, data: bytearray, first: int) -> bytearray:
    """A power cut leaves zeros, or on flash ones, where lines were due. The line before is cut."""
    text = re.sub(rb"(?m)(?<!\0)\0$", b"", data)  # a lone zero ends a string in C
    lines = re.sub(rb"\xff{4,}", b"\0\0", text).split(b"\n")
    if noisy := [n for n, line in enumerate(lines, first) if re.match(rb"[^\0]+\0[^\0]", line)]:
        raise line_error(path, np.array(noisy), "a zero byte stands within the row; remove it")
    if damaged := [number for number, line in enumerate(lines, first) if b"\0" in line]:
        warn(
            f"{path}, line {damaged[0]}: blank bytes, as after a power cut ({len(damaged)} in "
            "all); they are left out, with any unfinished row before them"
        )
    return bytearray(b"\n").join(line.rpartition(b"\0")[2] for line in lines)


def _recode(path: FilePath, data: bytearray, encoding: str | None, first: int) -> bytearray:
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + first
        problem = f"not {encoding or 'UTF-8'} text"
        if encoding or re.search(_NOT_WESTERN, data):
            remedy = "name its --encoding, or save it as UTF-8 text, xlsx or Parquet"
            # A few such lines below sound readings are damage, and no sign of another encoding.
            bad = len(re.findall("\ufffd.*", data.decode(errors="replace")))
            few = bad <= min(1 + data.count(b"\n") // 100, 100) and unit_size(encoding) == 1
            stray = few and bool(re.search(rb"\d[.,]\d.*\n", data[: error.start]))
            raise line_error(path, line, f"{problem}; {remedy}", stray) from None
        warn(
            f"{path}, line {line}: {problem}, so read as Windows-1252; pass --encoding if "
            "names look wrong"
        )
        text = data.decode("cp1252")
    return bytearray(text.replace("\ufeff", ""), "utf-8")


def unit_size(encoding: str | None) -> int:
    """How many bytes a line feed takes."""
    try:
        return len("\n\n".encode(encoding or "utf-8")) - len("\n".encode(encoding or "utf-8"))
    except (LookupError, UnicodeError):
        raise ValueError(f"unknown encoding {encoding!r}; try --encoding cp1252") from None


def drop_half_line(path: FilePath, data: bytearray, encoding: str | None) -> None:
    """Cut off a last line that has no line end, perhaps in the middle of a character."""
    size = unit_size(declared_encoding(data, encoding))
    last = max(data.rfind(b"\n"), data.rfind(b"\r"))
    end = (last // size + 1) * size
    if last >= 0 and data[end:].strip(b" \t\x1a"):
        line = data.count(b"\n") + 1
        warn(f"{path}, line {line}: the line has no end yet, so it waits for next time")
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
