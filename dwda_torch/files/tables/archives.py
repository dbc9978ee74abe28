"""Open a file or standard input, tell its format, and unpack what is compressed or archived."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

from .source import BLOCK, FilePath, check_size

STDIN = "-"

_PACKED = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb"(?s).{257}ustar(\0|  \0)",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "7z": rb"7z\xbc\xaf\x27\x1c",
    "rar": rb"Rar!\x1a\x07",
}
_BINARY = _PACKED | {
    "Parquet": rb"PAR1\x15",
    "old or encrypted Excel": rb"\xd0\xcf\x11\xe0",
    "netCDF or HDF5": rb"CDF[\1\2\5]|\x89HDF",
    "other binary": rb"\x89PNG|\x93NUMPY|%PDF-|SQLite format|MATLAB \d\.\d MAT",
}
_STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
# zipfile raises RuntimeError for a password and for a compression method that it lacks.
_DAMAGE = (
    *(EOFError, OSError, RuntimeError, UnicodeError),
    *(lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error),
)
_NO_TABLE = r"(?i)(^|/)(__MACOSX/|\.[^./]|(read_?me|licen[cs]e)[^/]*$|Thumbs\.db$|desktop\.ini$)"
_DEEPEST = 4


def binary_format(data: bytes | bytearray) -> str | None:
    """The format that the data announce, if any. An xlsx file is a zip."""
    found = (form for form, magic in _BINARY.items() if re.match(magic, data))
    return next(found, "Parquet" if data.endswith(b"\0PAR1") else None)


def plain_name(path: FilePath) -> Path:
    """The file's name without the extension of its compression."""
    return Path(re.sub(r"(?i)\.(gz|bz2|xz)$", "", Path(path).name))


def unpack(path: FilePath) -> Iterator[tuple[FilePath, bytearray]]:
    """The name and the contents of a file, or of each file in an archive."""
    if path == STDIN:
        yield from _unpack("stdin", sys.stdin.buffer, Counter())
        return
    check_size(path, Path(path).stat().st_size)
    with open(path, "rb") as file:
        yield from _unpack(path, file, Counter())


def unpack_one(path: FilePath) -> tuple[FilePath, bytearray]:
    first, *others = islice(unpack(path), 2)
    if others:
        raise ValueError(f"{path}: the archive holds several files; unpack the one to be read")
    return first


def _unpack(
    name: FilePath, stream: Any, sizes: Counter[int], depth: int = 0
) -> Iterator[tuple[FilePath, bytearray]]:
    """``sizes`` keeps all that comes out of one file, at each depth, within the limit."""
    data, found = bytearray(), False
    while block := stream.read(BLOCK):
        data += block
        sizes[depth] += len(block)
        check_size(name, sizes[depth])
    form = binary_format(data)
    try:
        if form not in _PACKED or (form == "zip" and _is_workbook(name, data)):
            yield name, data
            return
        if form not in ("zip", "tar", *_STREAMS) or depth == _DEEPEST:
            raise ValueError(f"{name}: this {form} file cannot be read as it is; unpack it first")
        for member, contents in _members(name, form, io.BytesIO(data)):
            found = True
            yield from _unpack(member, contents, sizes, depth + 1)
    except _DAMAGE as error:
        what = "xlsx or zip" if form == "zip" else form
        raise ValueError(f"{name}: damaged {what} file ({error}); copy it again") from None
    if not found:
        raise ValueError(f"{name}: the archive holds no table; check that it is the right one")


def _is_workbook(name: FilePath, data: bytearray) -> bool:
    entries = zipfile.ZipFile(io.BytesIO(data)).namelist()
    if "mimetype" in entries and "content.xml" in entries:
        raise ValueError(f"{name}: an OpenDocument file; save it as xlsx or CSV")
    return "[Content_Types].xml" in entries


def _members(name: FilePath, form: str, file: io.BytesIO) -> Iterator[tuple[FilePath, Any]]:
    if form in _STREAMS:
        yield name, _STREAMS[form](file)
    elif form == "zip":
        with zipfile.ZipFile(file) as archive:
            for entry in archive.infolist():
                if not entry.is_dir() and not re.search(_NO_TABLE, entry.filename):
                    yield f"{name}/{PurePosixPath(entry.filename)}", archive.open(entry)
    else:
        with tarfile.open(fileobj=file) as tar:
            for member in tar:
                if member.isfile() and not re.search(_NO_TABLE, member.name):
                    yield f"{name}/{PurePosixPath(member.name)}", tar.extractfile(member)
