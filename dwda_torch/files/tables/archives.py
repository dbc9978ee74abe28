"""Open a file or standard input, and unpack what is compressed or archived."""

import bz2
import gzip
import io
import lzma
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import Any

from .source import BLOCK, FilePath, check_size

STDIN = "-"

_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zip": rb"PK(\x03\x04|\x05\x06)",
    "tar": rb"(?s).{257}ustar(\0|  \0)",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "7z": rb"7z\xbc\xaf\x27\x1c",
    "rar": rb"Rar!\x1a\x07",
}
_STREAMS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
# zipfile raises RuntimeError for a password and for a compression method that it lacks.
_DAMAGE = (
    *(EOFError, OSError, RuntimeError, UnicodeError),
    *(lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error),
)
_NO_TABLE = r"(?i)(^|/)(__MACOSX/|\.[^./]|(read_?me|licen[cs]e)[^/]*$|Thumbs\.db$|desktop\.ini$)"
_DEEPEST = 4


def unpack(path: FilePath) -> Iterator[tuple[FilePath, bytearray]]:
    """The name and the contents of a file, or of each file in an archive."""
    if path == STDIN:
        return _Unpacker("stdin").files("stdin", sys.stdin.buffer)
    check_size(path, Path(path).stat().st_size)
    with open(path, "rb") as file:
        return _Unpacker(path).files(path, file)


def unpack_one(path: FilePath) -> tuple[FilePath, bytearray]:
    first, *others = islice(unpack(path), 2)
    if others:
        raise ValueError(f"{path}: the archive holds several files; unpack the one to be read")
    return first


def packing(data: bytes | bytearray) -> str | None:
    """The kind of compression or archive that the data start with."""
    return next((form for form, magic in _MAGIC.items() if re.match(magic, data)), None)


def plain_name(path: FilePath) -> Path:
    """The file's name without the extension of its compression."""
    return Path(re.sub(r"(?i)\.(gz|bz2|xz)$", "", Path(path).name))


class _Unpacker:
    """Keeps all that comes out of one file, at each depth of packing, within the size limit."""

    def __init__(self, path: FilePath) -> None:
        self._path, self._sizes = path, [0] * (_DEEPEST + 1)

    def files(self, name: FilePath, stream: Any) -> Iterator[tuple[FilePath, bytearray]]:
        return self._open(name, self._read(stream, 0), 0)

    def _read(self, stream: Any, depth: int) -> bytearray:
        data = bytearray()
        while block := stream.read(BLOCK):
            data += block
            self._sizes[depth] += len(block)
            check_size(self._path, self._sizes[depth])
        return data

    def _open(
        self, name: FilePath, data: bytearray, depth: int
    ) -> Iterator[tuple[FilePath, bytearray]]:
        form = packing(data)
        if form not in (None, "zip", "tar", *_STREAMS) or (form and depth == _DEEPEST):
            raise ValueError(f"{name}: this {form} file cannot be read as it is; unpack it first")
        try:
            if form is None or (form == "zip" and _is_workbook(name, data)):
                yield name, data
                return
            found = False
            for member, stream in _members(name, form, io.BytesIO(data)):
                found = True
                yield from self._open(member, self._read(stream, depth + 1), depth + 1)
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
