"""Users' names as labels in a picture: short, drawable, and never two alike."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

from matplotlib import font_manager
from matplotlib.ft2font import FT2Font

# A word with the separators after it. Each character of a script without spaces is a word.
_WORD = re.compile(r"(?:\d+|[A-Z]*[a-z]+|[A-Z]+|[^\W\d_\u2e80-\uffff]+|.)[\W_]*")
_CUT = ".."


class Label(NamedTuple):
    """Text, and the file of a font that can draw it; None for ASCII, which any font can."""

    text: str
    font: str | None

    @property
    def width(self) -> int:
        return _width(self.text)

    def style(self, size: float) -> dict[str, Any]:
        """The arguments with which matplotlib draws the text as it is."""
        font = font_manager.FontProperties(fname=self.font, size=size)
        return {"fontproperties": font, "parse_math": False, "usetex": False}


def labels(names: Sequence[str], width: int) -> list[Label]:
    """A label of about `width` letters at most for each name.

    A long name loses the words that it shares with most others. One that no installed font can
    draw, or that would look like another, starts with its place in `names`: #1, #2, ...
    """
    words = [_WORD.findall(_one_line(str(name))) for name in names]
    shared = Counter(word for own in words for word in set(own))
    texts = [_shortened(own, shared, width) for own in words]
    alike = Counter(texts)
    result = []
    for place, text in enumerate(texts, 1):
        font = None if text.isascii() else _font_for(text)
        drawable = text.isascii() or font is not None
        if not drawable:
            text = re.sub(r"[^ -~]+", "?", text)
        plain = drawable and alike[text] == 1 and not re.match(r"#\d|$", text)
        result.append(Label(text if plain else f"#{place} {text}".strip(), font))
    return result


def _one_line(name: str) -> str:
    name = " ".join(unicodedata.normalize("NFC", name).split())
    return "".join(c for c in name if c.isprintable())


def _width(text: str) -> int:
    return len(text) + sum(unicodedata.east_asian_width(c) in "WF" for c in text)


def _shortened(words: list[str], shared: Counter[str], width: int) -> str:
    kept, text = list(words), "".join(words)
    for place in sorted(range(len(words)), key=lambda k: (-shared[words[k]], -len(words[k])))[:-1]:
        if _width(text) <= width:
            break
        kept[place] = "\0"
        text = re.sub(r"[\W_]*\0+", _CUT, "".join(kept))
    half = (width - len(_CUT)) // 2
    return text if _width(text) <= width else f"{text[:half]}{_CUT}{text[-half:]}"


def _font_for(text: str) -> str | None:
    needed = {*map(ord, text), *map(ord, "#0123456789")}
    return next((path for path in _installed() if needed <= _characters(path)), None)


@cache
def _installed() -> list[str]:
    """Matplotlib's own font, then the system's: its cached list may predate a font."""

    def styled(path: str) -> tuple[bool, str]:
        return bool(re.search("bold|italic|oblique|light|thin|black", path, re.IGNORECASE)), path

    own = str(font_manager.findfont("DejaVu Sans"))
    # A last-resort font draws one box for a whole script.
    system = [path for path in font_manager.findSystemFonts() if "lastresort" not in path.lower()]
    return [own, *sorted(system, key=styled)]


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        font = FT2Font(path)
    except (OSError, RuntimeError):
        return frozenset()
    return frozenset(font.get_charmap() if font.scalable else ())
