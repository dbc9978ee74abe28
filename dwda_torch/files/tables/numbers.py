"""Numbers from cells: as the file stores them, or from text with either decimal mark."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .cells import Cells, matches
from .messages import warn
from .units import is_unit

MISSING = (
    *("", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none", "?"),
    *("-", "--", "---", "mm", "missing", "unavailable", "undefined", "unknown"),
)

_MINUS = "\u2212"
_SPACES = "[ '\u2019\u00a0\u202f]"
_READING = (
    rf"^(?P<number>[+\-{_MINUS}]?[.,]?\d+(?:(?:[.,]|{_SPACES})\d+)*[.,]?(?:[eE][+-]?\d+)?)"
    rf"{_SPACES}*(?P<unit>.*)$"
)


def is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[+\-\u2212]?[.,]?\d[\d.,]*([eE][+-]?\d+)?", cell))


def to_number(cell: str) -> float:
    """Roughly the reading in a cell, with either decimal mark and any unit, or else NaN."""
    try:
        return math.nan if "_" in cell else float(cell)
    except ValueError:
        found = re.fullmatch(_READING, cell.replace(_MINUS, "-"))
    if not found or (found["unit"] and not is_unit(found["unit"])):
        return math.nan
    for decimal in ".,":
        if re.match(_pattern(decimal), found["number"]):
            return float(re.sub(_thousands(decimal), "", found["number"]).replace(",", "."))
    return math.nan


def gap_marks(missing: Sequence[str | float]) -> list[str]:
    return [*MISSING, *(str(mark).strip().lower() for mark in missing)]


def split_units(cells: Cells) -> tuple[Cells, pa.ChunkedArray]:
    """The cells without the units that follow their numbers, and each cell's unit or ``""``."""
    parts = pc.extract_regex(cells.text, _READING)
    numbers, units = pc.struct_field(parts, "number"), pc.struct_field(parts, "unit")
    known = [unit for unit in pc.unique(units).to_pylist() if unit and is_unit(unit)]
    has = pc.is_in(units, pa.array(known, pa.string()))
    return replace(cells, text=pc.if_else(has, numbers, cells.text)), pc.if_else(has, units, "")


def parse_numbers(
    cells: Cells,
    separator: str,
    decimal: str | None = None,
    missing: Sequence[str | float] = (),
    remedy: Callable[[str], str] = lambda cell: "correct it",
) -> tuple[np.ndarray, str | None]:
    """The numbers [rows, columns] with NaN for gaps, and the decimal mark if any cell shows it.

    ``remedy`` advises on a bad cell.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"--decimal must be '.' or ',' (got {decimal!r})")

    def error(wrong: np.ndarray, problem: str) -> ValueError:
        cell = cells.text[cells.first(wrong)].as_py()
        return cells.error(wrong, f"{problem}; {remedy(cell)}")

    marks = gap_marks(missing)
    gaps = np.asarray(pc.is_in(pc.utf8_lower(cells.text), pa.array(marks)))
    stored = np.zeros(len(gaps), bool) if cells.stored is None else ~np.isnan(cells.stored) & ~gaps
    text = pc.if_else(gaps | stored, "nan", cells.text)
    values = _plain(text) if decimal != "," and separator != ";" else None
    mark = "."
    if values is None:
        text = pc.replace_substring(text, _MINUS, "-")
        mark = decimal or _find_decimal(cells, text, separator)
        if not (valid := matches(text, _pattern(mark))).all():
            digits = is_number(text[cells.first(~valid)].as_py())
            problem = "is not a number" + digits * f" with the decimal mark {mark!r}"
            if digits and decimal:
                raise cells.error(~valid, f"{problem}; correct it, or check --decimal")
            raise error(~valid, problem)
        text = pc.replace_substring_regex(text, rf"^\+|{_thousands(mark)}", "")
        values = np.asarray(pc.replace_substring(text, ",", ".").cast(pa.float64()))
    shown = decimal or (mark if mark == "," or (np.floor(values) < values).any() else None)
    if cells.stored is not None:
        values = np.where(stored, cells.stored, values)
    if (infinite := np.isinf(values)).any():
        raise error(infinite, "is infinite")
    # --missing -999 also covers -999.0.
    numeric = [mark.replace(",", ".") for mark in marks]
    codes = [float(mark) for mark in numeric if is_number(mark) and re.match(_pattern("."), mark)]
    values = np.where(np.isin(values, codes), np.nan, values)
    return values.reshape(len(cells.columns), -1).T, shown


def _plain(text: pa.ChunkedArray) -> np.ndarray | None:
    with contextlib.suppress(pa.ArrowInvalid):
        return np.asarray(text.cast(pa.float64()))
    return None


def _thousands(decimal: str) -> str:
    return f"(?:{_SPACES}|{',' if decimal == '.' else '[.]'})"


def _pattern(decimal: str) -> str:
    whole = rf"(\d+|[1-9]\d?\d?({_thousands(decimal)}\d\d\d)+)"
    return rf"(?i)^(nan|[+-]?(inf|infinity|({whole}([{decimal}]\d*)?|[{decimal}]\d+)(e[+-]?\d+)?))$"


def _find_decimal(cells: Cells, text: pa.ChunkedArray, separator: str) -> str:
    point, comma = matches(text, _pattern(".")), matches(text, _pattern(","))
    if (point != comma).any():
        return "." if point.sum() >= comma.sum() else ","
    # Every cell can be read both ways, like 1,234.
    if (commas := matches(text, ",") & comma).any():
        if separator == ";" and not matches(text, r"\.").any():
            return ","
        problem = "may have a decimal or a thousands comma; pass --decimal , or --decimal ."
        raise ValueError(str(cells.error(commas, problem)))
    if separator == ";" and (points := matches(text, r"\.") & point).any():
        note = "is read with a decimal point; pass --decimal , if the point marks thousands"
        warn(cells.error(points, note))
    return "."
