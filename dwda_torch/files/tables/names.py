"""Names of sensors, nodes and columns: matching their spellings, ordering and listing them."""

import fnmatch
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ..._text import listing
from .messages import warn


def key(name: str) -> str:
    """What two spellings of one name share. ``7.0`` is ``7``, and ``007`` is not."""
    name = " ".join(unicodedata.normalize("NFC", name).casefold().split())
    if re.fullmatch(r"\d\.\d+e\+\d\d", name) and float(name).is_integer():
        return str(int(float(name)))
    return re.sub(r"^(\d+)\.0+$", r"\1", name)


def locate(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """The position in ``names`` of each wanted name, or None if it is absent or not unique."""

    def positions(labels: Sequence[str]) -> dict[str, int]:
        uses = Counter(labels)
        return {label: i for i, label in enumerate(labels) if uses[label] == 1}

    exact, loose = positions(names), positions([key(name) for name in names])
    taken = {exact.get(name) for name in wanted}
    result = []
    for name in wanted:
        position = exact.get(name)
        if position is None and loose.get(key(name)) not in taken:
            position = loose.get(key(name))
            taken.add(position)
        result.append(position)
    return result


def quoted(names: Sequence[str], most: int = 10) -> str:
    """A `listing` of names from a file. Long ones often differ only at their ends."""
    short = (name if len(name) <= 50 else f"{name[:25]}...{name[-22:]}" for name in names)
    return listing([repr(name) for name in short], most)


def matching(pattern: str, names: Sequence[str]) -> list[int]:
    """The positions of the names that are ``pattern``, or else fit it as in a shell."""
    wanted, keys = key(pattern), [key(name) for name in names]
    return (
        [i for i, name in enumerate(names) if name == pattern]
        or [i for i, name in enumerate(keys) if name == wanted]
        or [i for i, name in enumerate(names) if fnmatch.fnmatchcase(name, pattern)]
        or [i for i, name in enumerate(keys) if fnmatch.fnmatchcase(name, wanted)]
    )


def natural(name: str) -> tuple[list[str | float], str]:
    """A sort key that puts ``s2`` before ``s10``."""
    pieces = re.split(r"(\d+)", name.casefold())
    return [float(piece) if i % 2 else piece for i, piece in enumerate(pieces)], name


def merge_spellings(
    spellings: Sequence[str], source: object, in_order: bool = False
) -> tuple[list[str], np.ndarray]:
    """Names that differ only in letter case or spacing are one, spelled as it first appears.

    Return them, in natural order if asked, and the position of each spelling among them.
    """
    first: dict[str, str] = {}
    merged = [first.setdefault(key(name), name) for name in spellings]
    changed = [(a, b) for a, b in zip(spellings, merged, strict=True) if a != b]
    if changed:
        warn(
            f"{source}: took {changed[0][0]!r} for {changed[0][1]!r}, and likewise any other "
            "names that differ only in spelling; rename them if they are distinct"
        )
    names = sorted(first.values(), key=natural) if in_order else list(first.values())
    position = {name: i for i, name in enumerate(names)}
    return names, np.array([position[name] for name in merged], np.int32)
