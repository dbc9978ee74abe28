"""Rows of cells from JSON: an object a line, or one list of objects."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

from .cells import RowBlock, StoredNumber, typed_block
from .messages import line_error
from .source import FilePath, check_size

# Times and ids keep their spelling and every digit.
_DECODER = json.JSONDecoder(
    parse_float=StoredNumber, parse_int=StoredNumber, parse_constant=StoredNumber
)
_BLANK: Any = re.compile(r"\s*((#|//).*\s*)*")  # with any comments; it always matches
_BATCH = 2**16


def is_json(data: bytearray) -> bool:
    return bool(re.match(rb'\s*((#|//).*\n\s*)*(\[\s*)?\{\s*"', data))


def read_records(
    path: FilePath, data: bytearray, header: list[str], first: int = 1
) -> list[RowBlock]:
    """The rows. ``header`` gains each new key; that of a nested value is ``outer.inner``."""
    columns = {name: i for i, name in enumerate(header)}
    blocks, records, size = [], _records(path, data.decode(), first), 0
    while batch := list(islice(records, _BATCH)):
        rows = []
        for _, record in batch:
            cells = {columns.setdefault(k, len(columns)): cell for k, cell in _flatten(record)}
            size += 8 * len(columns)  # every key takes room in every row
            check_size(path, size)
            rows.append([cells.get(i, "") for i in range(len(columns))])
        blocks.append(typed_block([line for line, _ in batch], rows))
    header[:] = columns
    return blocks


def _records(path: FilePath, text: str, line: int) -> Iterator[tuple[int, dict[str, Any]]]:
    first, end = _BLANK.match(text).end(), 0
    while (start := _BLANK.match(text, end).end()) < len(text):
        line += text.count("\n", end, start)
        try:
            value, end = _DECODER.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            cause = getattr(error, "msg", "nested too deeply")
            problem = f"not valid JSON ({cause}); correct it"
            raise line_error(path, line, problem, stray=text[start] != "[") from None
        if (
            start == first
            and isinstance(value, dict)
            and _BLANK.match(text, end).end() == len(text)
        ):
            value = _wrapped(value)
        for record in value if isinstance(value, list) else [value]:
            if not isinstance(record, dict):
                raise line_error(path, line, 'not a JSON object; write {"time": ..., ...}')
            yield line, record
        line += text.count("\n", start, end)


def _wrapped(document: dict[str, Any]) -> Any:
    """The list of records in a web service's answer, which has no time of its own."""
    lists = [v for v in document.values() if isinstance(v, list) and v and isinstance(v[0], dict)]
    timed = any(re.search(r"(?i)time|date|^ts?$", name) for name in document)
    return max(lists, key=len) if lists and not timed else document


def _flatten(record: dict[str, Any]) -> Iterator[tuple[str, str]]:
    pending = list(record.items())[::-1]
    while pending:
        name, value = pending.pop()
        if isinstance(value, dict | list):
            inner = value.items() if isinstance(value, dict) else enumerate(value, 1)
            pending += [(f"{name}.{part}", cell) for part, cell in inner][::-1]
        else:
            yield name, json.dumps(value) if isinstance(value, bool) else value or ""
