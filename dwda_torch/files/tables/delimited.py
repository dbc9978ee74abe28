"""Split text into rows of cells, finding the separator on the way."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import RowBlock, block_of, matches
from .messages import line_error, warn
from .source import BLOCK, FilePath

_COMMENT = r"^\s*(#|%[%\s]|%$|//)\s*"
# What may follow the cells of a space-separated line: a comment, or networkx's attributes.
_REMARK = r"\s+(#(\s.*)?|\{.*\}\s*)$"
_QUOTED = r'"[^"]*"'
_OPEN = r'(^|[,;|\s])"([^"]|"")*$'
_SAMPLE = 2**18
# The numbers of some lines, and what they hold.
_Lines = tuple[np.ndarray, pa.Array]


class Delimited:
    """UTF-8 text. Its ``separator`` is a space for any kind of blank-separated columns."""

    def __init__(self, path: FilePath, data: bytearray) -> None:
        self.path, self.data, self.first = path, data, 1
        hint = re.match(rb'"?sep=([,;|\t])"?[,;\t]*\n', data)
        size = 0
        for _ in range(20):  # some rows, however long they are
            size = data.find(b"\n", size) + 1 or len(data)
        self._numbers, self._lines = next(self._read_lines(max(size, _SAMPLE), 2 if hint else 1))
        sample = [
            re.sub(_REMARK, "", re.sub(_QUOTED, "q", line))
            for line in self._lines.to_pylist()
            if not re.match(_COMMENT, line)
        ]
        self.separator = hint[1].decode() if hint else _find_separator(sample)
        self.width, self.aligned = _find_spacing(sample) if self.separator == " " else (0, False)

    def head(self) -> tuple[RowBlock, RowBlock]:
        """The first rows, and the comments among them, one of which may be the header."""
        comment = matches(self._lines, _COMMENT)
        text = pc.filter(self._lines, comment)
        if self.separator == "\t" and not comment.all():
            # Where # fills a cell of its own, it heads a counter.
            tabs = self._lines[int(np.flatnonzero(~comment)[-1])].as_py().count("\t")
            heads = np.asarray(pc.count_substring(text, "\t")) == tabs
            text = pc.if_else(heads, pc.replace_substring_regex(text, r"^#\t", "##\t"), text)
        text = pc.replace_substring_regex(text, _COMMENT, "")
        # An open quotation mark in one comment must not swallow the next.
        unclosed = np.asarray(pc.count_substring(text, '"')) % 2 == 1
        text = pc.if_else(unclosed, pc.replace_substring(text, '"', ""), text)
        return (
            self._split(self._numbers[~comment], pc.filter(self._lines, ~comment), strict=False),
            self._split(self._numbers[comment], text, strict=False),
        )

    def blocks(self, start: int, annotations: Sequence[str]) -> Iterator[RowBlock]:
        """The rows from line ``start`` on. Comments that open with ``annotations`` are no rows."""
        for numbers, lines in self._read_lines(BLOCK, start):
            marked = _contains(lines, b"#", b"%", b"//")
            if marked and (comment := matches(lines, _COMMENT)).any():
                rowlike = matches(lines, rf"^#[^\s#]+[{self.separator}]")
                rowlike[rowlike] = [
                    line[1:].split(self.separator)[0] not in annotations
                    for line in pc.filter(lines, rowlike).to_pylist()
                ]
                if self.separator != " " and rowlike.any():
                    warn(
                        f"{self.path}, line {numbers[rowlike][0]}: rows that start with # are "
                        "skipped as comments; put the first cell in quotes to keep them"
                    )
                numbers, lines = numbers[~comment], pc.filter(lines, ~comment)
            yield self._split(numbers, lines, strict=True)

    def _read_lines(self, size: int, start: int) -> Iterator[_Lines]:
        data, begin, first = self.data, 0, self.first
        while begin <= len(data):
            end = data.find(b"\n", begin + size)
            for _ in range(100):  # do not cut through a quoted cell
                if end < 0 or data.count(b'"', begin, end) % 2 == 0:
                    break
                end = data.find(b"\n", end + 1)
            end = len(data) if end < 0 else end
            offsets = pa.py_buffer(np.array([0, end - begin], np.int32))
            text = pa.StringArray.from_buffers(1, offsets, pa.py_buffer(data)[begin:end])
            lines = pc.split_pattern(text, "\n").flatten()
            numbers = np.arange(first, first + len(lines))
            first += len(lines)
            if data.find(b'"', begin, end) >= 0:
                numbers, lines = _join_quoted(numbers, lines)
            keep = (numbers >= start) & matches(lines, r"[^\s,;|]")
            yield (numbers, lines) if keep.all() else (numbers[keep], pc.filter(lines, keep))
            begin = end + 1

    def _split(self, numbers: np.ndarray, lines: pa.Array, *, strict: bool) -> RowBlock:
        if self.separator == " ":
            lines = self._single_spaced(numbers, lines, strict)
        if _contains(lines, b'"'):
            numbers, rows = self._split_quoted(numbers, lines.to_pylist(), strict)
        else:
            rows = pc.split_pattern(lines, self.separator)
        if _contains(lines, b"'"):  # undo the guard that keeps a label from being a formula
            cells = pc.replace_substring_regex(rows.values, r"^'('*[=+@-])", r"\1")
            rows = pa.ListArray.from_arrays(rows.offsets, cells)
        return block_of(numbers, rows)

    def _single_spaced(self, numbers: np.ndarray, lines: pa.Array, strict: bool) -> pa.Array:
        """Collapse the blanks that are padding, and keep those that stand for empty cells."""
        if _contains(lines, b"#", b"{"):
            lines = pc.replace_substring_regex(lines, _REMARK, "")
        lines = pc.utf8_ltrim_whitespace(lines)
        padded = matches(lines, r"  \S|\t")
        if not padded.any():
            return lines
        if not self.aligned:
            padded[padded] = _count(pc.filter(lines, padded)) > self.width
            padded |= _contains(lines, b"\t") and matches(lines, r"\t")
            if not padded.any():
                return lines
        tight = pc.replace_substring_regex(pc.filter(lines, padded), rf"({_QUOTED}|\S+)\s+", r"\1 ")
        short = _count(tight) < self.width
        if strict and short.any():
            problem = "a cell is missing, and the spaces do not show which; write NA in its place"
            raise line_error(self.path, numbers[padded][short], problem)
        return pc.replace_with_mask(lines, pa.array(padded), tight)

    def _split_quoted(self, numbers: np.ndarray, lines: list[str], strict: bool) -> _Lines:
        spaced = self.separator == " "
        padding = re.compile(rf'(?<!")" +(?=[{self.separator}]|$)')
        reader = csv.reader(
            ((line if spaced else padding.sub('"', line)) + "\n" for line in lines),
            delimiter=self.separator,
            skipinitialspace=not spaced,
            strict=strict,
        )
        rows, starts = [], [0]
        try:
            for row in reader:
                rows.append(row)
                starts.append(reader.line_num)
        except csv.Error:
            problem = "a quotation mark is not closed at the end of its cell; close or remove it"
            raise line_error(self.path, numbers[starts[-1]], problem) from None
        return numbers[starts[:-1]], pa.array(rows, pa.list_(pa.string()))


def _join_quoted(numbers: np.ndarray, lines: pa.Array) -> _Lines:
    """Make one line of those that a quoted cell spans, so that none passes for a comment."""
    odd = np.flatnonzero(np.asarray(pc.count_substring(lines, '"')) % 2)
    if len(odd) < 2:
        return numbers, lines
    text, keep = lines.to_pylist(), np.ones(len(lines), bool)
    for begin, end in pairwise(odd):
        if keep[begin] and re.search(_OPEN, text[begin]) and not re.match(_COMMENT, text[begin]):
            text[begin] = "\n".join(text[begin : end + 1])
            keep[begin + 1 : end + 1] = False
    return numbers[keep], pc.filter(pa.array(text, pa.string()), keep)


def _contains(lines: pa.Array, *marks: bytes) -> bool:
    """A quick look, to spare most files a pattern on each line."""
    text = lines.buffers()[2].to_pybytes() if len(lines) else b""
    return any(mark[:1] in text and mark in text for mark in marks)


def _count(lines: pa.Array) -> np.ndarray:
    if _contains(lines, b'"'):
        lines = pc.replace_substring_regex(lines, _QUOTED, "q")
    return np.asarray(pc.count_substring(pc.utf8_rtrim_whitespace(lines), " ")) + 1


def _find_separator(sample: list[str]) -> str:
    body = sample[len(sample) // 3 :]  # titles come first
    for separator in "\t;|,":
        if all(2 * sum(separator in line for line in rows) <= len(rows) for rows in (sample, body)):
            continue
        decimal_commas = separator == "," and all(
            len(line.split()) > 2 and not re.search(r"\D,|,\D|,\d+,", line) for line in sample
        )
        return " " if decimal_commas else separator
    return " "


def _find_spacing(sample: list[str]) -> tuple[int, bool]:
    """The cells in a full line, and whether extra spaces are padding rather than empty cells."""
    counts = Counter(len(line.split()) for line in sample[min(len(sample) // 3, 10) :])
    words = max([n for n in counts if counts[n] > 1] or counts, default=0)
    full = [line.lstrip() for line in sample if len(line.split()) == words]
    widths = Counter(line.rstrip().count(" ") + 1 for line in full)
    # A column that is empty throughout, as in the log of a device that lacks one sensor.
    regular = len(widths) == 1 or len({line.count(" ") for line in full}) == 1
    if regular and all(re.search(r"\S [^\s:]+(\s|$)", line) for line in full):
        return max(words, *widths), False
    return words, widths[words] <= len(full) / 2
