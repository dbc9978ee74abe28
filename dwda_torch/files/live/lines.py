"""Further lines of a growing log, read with the guesses that its first lines gave."""

import warnings
from collections.abc import Collection
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from ..guess.doubts import LeftOut, check_readings, notice
from ..guess.inputs import past_bad_lines
from ..guess.layout import find_layout
from ..guess.options import Options
from ..guess.raw import RawReadings, read_raw, read_times
from ..tables.archives import binary_format, plain_name
from ..tables.messages import LineError, line_error, warn
from ..tables.names import quoted
from ..tables.source import FilePath, declared_encoding, to_utf8, unit_size
from ..tables.table import INDEX, NoRows, Table
from ..times.grid import Entries, Readings


class NewHeader(LineError):
    """A header with other columns: the lines from it on need a reader of their own."""


class LogLine(NamedTuple):
    """One line's readings. Its `place` is on the reader's `grid`."""

    number: int
    tick: float
    place: float
    label: str
    names: tuple[str, ...]
    values: list[float]


class LineReader:
    """Reads any whole lines of a text or JSON Lines log.

    Args:
        name: What messages call the log.
        head: Its first whole lines, from which every guess is made. A few may be bad.
        options: The keywords of :func:`read_readings`.

    Raises:
        NoRows: If ``head`` has no data yet.
    """

    def __init__(self, name: FilePath, head: bytes, **options: Any) -> None:
        self._name, self._options = name, Options(**options)
        self._encoding = declared_encoding(bytearray(head), self._options.encoding)
        wide = self._encoding if unit_size(self._encoding) > 1 else None
        if form := binary_format(head) or wide:
            raise ValueError(f"{name}: {form} files cannot be read line by line; use plain text")
        head = _one_line_end(head)
        raw, _ = past_bad_lines(partial(self._guess, bytearray(head)))
        self._layout, self._lone = raw.layout, plain_name(name).stem
        self.time_header, self.long = raw.layout.time_header, bool(raw.layout.sensor)
        #: The number and the time of the first line of data.
        self.opening = raw.times.lines[0], raw.times.text[0].as_py()
        # Titles and headers come again when the log is rotated.
        self._preamble = {line.strip() for line in head.split(b"\n")[: self._table.start - 1]}
        self._keys = set(self._table.header)

    def _guess(self, head: bytearray, skip: Collection[int]) -> RawReadings:
        # The notice and `read` say these. `past_bad_lines` takes the filters away again.
        warnings.simplefilter("ignore", LeftOut)
        warnings.filterwarnings("ignore", ".*blank bytes")
        options, text = self._options, to_utf8(self._name, head, self._encoding, skip=skip)
        self._table = Table(self._name, text, "utf-8")
        layout, cells = find_layout(self._table, options, only_file=True)
        if INDEX in layout.time:
            raise ValueError(f"{self._name}: a log is followed by its times; add a column of them")
        raw = read_raw(cells, layout, options.marks())
        if not len(raw.values):
            raise NoRows(f"{self._name}: no readings yet")
        check_readings([raw], options)
        times, self._spelling = read_times([raw], options)
        self.grid = options.grid(times.kind)
        foreign = next((line for line in text.splitlines() if not line.isascii()), b"")
        if not self._encoding and foreign not in head:  # so it was recoded
            self._encoding = "cp1252"
        # One short row was cut off. Several are the logger's way to write gaps.
        self._ragged = len(self._table.short_lines(max(layout.columns()))) > 1
        return raw

    def readings(self, places: np.ndarray, entries: Entries, sensors: list[str]) -> Readings:
        said = notice([self._layout], sensors)
        return self.grid.readings(places, entries, sensors, self.time_header, said, self.long)

    def read(self, data: bytes, first_line: int, after: float | None = None) -> list[LogLine]:
        """The data in these whole lines. A bad line raises a ``LineError``.

        ``after`` is the latest tick so far, which tells the day of a time without a date, and the
        two passes of a repeated hour apart.
        """
        lines = _one_line_end(data).split(b"\n")
        lines = [b"" if line.strip() in self._preamble else line for line in lines]
        try:
            return self._read(bytearray(b"\n".join(lines)), first_line, after)
        except LineError as error:
            line = b"".join(lines[error.line - first_line :][:1]).decode(errors="replace")
            cells = {cell.strip('" ') for cell in line.split(self._table.separator or "\n")}
            joined = cells >= set(self.time_header.split())
            if len(cells) > 1 and self.time_header and (self.time_header in cells or joined):
                message = f"{self._name}, line {error.line}: a header with other columns"
                raise NewHeader(message, error.line) from None
            raise

    def _read(self, data: bytearray, first_line: int, after: float | None) -> list[LogLine]:
        layout = self._layout
        text = to_utf8(self._name, data, self._encoding or "utf-8", first_line)
        table = self._table.further(text, first_line)
        cells = table.read([*layout.columns(), *layout.constant])
        if len(short := table.short_lines(max(layout.columns()))) and not self._ragged:
            raise line_error(self._name, short, "the row ends early; give it every cell")
        for i, value in layout.constant.items():
            if (other := np.asarray(pc.not_equal(cells[i].text, value)) & ~cells[i].empty()).any():
                problem = f"is not {value!r} as before; pass --sensor {i + 1} if it names sensors"
                raise ValueError(str(cells[i].error(other, problem)))
        raw = read_raw(cells, layout, self._options.marks())
        if not len(raw.values):
            return []
        ticks = read_times([raw], self._options, self._spelling, after)[0].ticks
        if new := [key for key in table.header if key not in self._keys]:
            self._keys.update(new)
            warn(f"{self._name}: {quoted(new)} is new, and is left out of this run")
        names = [tuple(raw.names[i] or self._lone for i in row) for row in raw.sensors.tolist()]
        names *= len(ticks) // len(names)  # the lines of a wide table share theirs
        columns = raw.times.lines.tolist(), ticks.tolist(), self.grid.places(ticks).tolist()
        return list(map(LogLine, *columns, raw.times.text.to_pylist(), names, raw.values.tolist()))


def _one_line_end(data: bytes) -> bytes:
    """The lines as their line feeds count them."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b" ")
