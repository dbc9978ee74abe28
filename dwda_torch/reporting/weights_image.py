"""The network with its learned weights, as pixels.

Pillow draws it, because loading matplotlib would take longer than the rest of a run's logging.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .graph_layout import layout
from .labels import Label, labels

_MOST_AGENTS, _MOST_LINKS, _MOST_NAMES, _NAME_WIDTH = 400, 5000, 100, 16
# Up to this many one-way links, each has its weight written on it.
_MOST_NUMBERS = 40
# A link is drawn as weak below this share of an even split among all that its receiver hears.
_WEAK = 0.25
# In pixels, before the picture is halved to smooth its lines.
_SIDE, _MARGIN, _FOOTER = 1440, 90, 290
_TRUSTED, _DISTRUSTED = np.array([31, 119, 180]), np.array([230, 85, 13])
_LINK, _WEAK_LINK = (110, 110, 110), (244, 170, 150)


def weights_image(matrix: Tensor, trust: Tensor, names: Sequence[str] | None = None) -> Image.Image:
    """A sparse mixing matrix, whose rows are receivers, and the agents' trust."""
    receiver, sender = matrix.indices().cpu().numpy()
    weight, level = (x.detach().cpu().double().numpy() for x in (matrix.values(), trust))
    relative = weight * np.bincount(receiver)[receiver]
    shown = _nearby(receiver, sender, len(level), int(level.argmin()))
    kept = np.flatnonzero((sender != receiver) & np.isin(sender, shown) & np.isin(receiver, shown))
    stride = len(kept) // _MOST_LINKS + 1
    kept = kept[::stride]
    kept = kept[np.argsort(-relative[kept], kind="stable")]
    pairs = np.searchsorted(shown, np.stack([sender[kept], receiver[kept]], axis=1))
    places = layout(len(shown), frozenset(map(tuple, pairs.tolist())))
    places = places - (places.max(0) + places.min(0)) / 2
    places = _SIDE / 2 + (_SIDE / 2 - _MARGIN) * places / max(places.max(), 1e-9)

    image = Image.new("RGB", (_SIDE, _SIDE + _FOOTER), "white")
    draw = ImageDraw.Draw(image)
    even = float(np.clip(90 / max(len(kept), 1) ** 0.5, 1.5, 8))
    for (j, i), share in zip(pairs, relative[kept], strict=True):
        half = [tuple((places[i] + places[j]) / 2), tuple(places[i])]
        draw.line(half, **_stroke(share, even))
    if len(kept) <= _MOST_NUMBERS:
        for (j, i), value in zip(pairs, weight[kept], strict=True):
            _write(draw, 0.72 * places[i] + 0.28 * places[j], Label(f"{value:.2f}", None), 26, "mm")
    radius = min(22, 140 / len(shown) ** 0.5)
    for place, own in zip(places, level[shown], strict=True):
        _dot(draw, place, radius, own)
    every = None if names is None else labels(names, _NAME_WIDTH)
    texts = [Label(str(agent), None) if every is None else every[agent] for agent in shown]
    _name(draw, places, texts, level[shown], radius)
    parts = [f"{len(shown)} of {len(level):,} agents"] * (len(shown) < len(level))
    _legend(draw, even, parts + [f"one link in {stride}"] * (stride > 1))
    return image.reduce(2)


def _nearby(receiver: np.ndarray, sender: np.ndarray, n: int, centre: int) -> np.ndarray:
    """All agents, or as many as can be drawn, taken outward from the `centre`."""
    if n <= _MOST_AGENTS:
        return np.arange(n)
    shown = np.array([centre])
    while len(shown) < _MOST_AGENTS:
        linked = np.append(sender[np.isin(receiver, shown)], receiver[np.isin(sender, shown)])
        further = np.setdiff1d(linked, shown)
        if not len(further):
            break
        shown = np.union1d(shown, further[: _MOST_AGENTS - len(shown)])
    return shown


def _stroke(relative: float, even: float) -> dict[str, Any]:
    """How to draw a link that has `relative` times the weight of an even split."""
    if relative < _WEAK:
        return {"fill": _WEAK_LINK, "width": max(1, round(even / 2))}
    return {"fill": _LINK, "width": max(1, round(even * min(relative, 4)))}


def _dot(draw: ImageDraw.ImageDraw, place: np.ndarray, radius: float, trust: float) -> None:
    colour = tuple((trust * _TRUSTED + (1 - trust) * _DISTRUSTED).astype(int).tolist())
    draw.ellipse([tuple(place - radius), tuple(place + radius)], colour, "white", 2)


@lru_cache(maxsize=16)
def _font(path: str | None, size: int) -> Any:
    return ImageFont.load_default(size) if path is None else ImageFont.truetype(path, size)


def _write(draw: ImageDraw.ImageDraw, place: Any, label: Label, size: int, anchor: str) -> None:
    halo: dict[str, Any] = {"stroke_width": 4, "stroke_fill": "white"}
    draw.text(tuple(place), label.text, "black", _font(label.font, size), anchor, **halo)


def _name(
    draw: ImageDraw.ImageDraw,
    places: np.ndarray,
    texts: list[Label],
    trust: np.ndarray,
    radius: float,
) -> None:
    """Write each name beside its agent, the least trusted first, unless it would cover another."""
    size = 34 if len(places) <= 30 else 24
    taken = np.zeros((0, 4))
    for agent in np.argsort(trust, kind="stable")[:_MOST_NAMES]:
        label, (x, y) = texts[agent], places[agent]
        half = np.array([_font(label.font, size).getlength(label.text), size]) / 2 + 2
        outward = 1 if y > _SIDE / 2 else -1
        across = np.sign(x - _SIDE / 2) or 1
        for way in ((0, outward), (across, 0), (0, -outward), (-across, 0)):
            centre = (places[agent] + np.multiply(way, half + radius)).clip(half, _SIDE - half)
            low, high = centre - half, centre + half
            if not ((low < taken[:, 2:]) & (high > taken[:, :2])).all(1).any():
                taken = np.vstack([taken, [*low, *high]])
                _write(draw, centre, label, size, "mm")
                break


def _legend(draw: ImageDraw.ImageDraw, even: float, parts: list[str]) -> None:
    """In letters that can still be read in TensorBoard's thumbnail, at a quarter of the size."""
    rows = [_SIDE + 30 + 70 * row for row in range(4)]

    def write(x: float, row: int, text: str, size: int = 54) -> None:
        _write(draw, (x, rows[row]), Label(text, None), size, "lm")

    for x, trust, text in ((60, 1, "trusted"), (330, 0, "distrusted")):
        _dot(draw, np.array([x, rows[0]]), 22, trust)
        write(x + 35, 0, text)
    write(660, 0, ", ".join(parts), 42)
    write(40, 1, "The half of a link next to an agent shows the")
    write(40, 2, "weight that it gives to the other end:")
    for x, relative, text in ((40, 1, "even share"), (500, 3, "3 shares"), (900, 0, "under 1/4")):
        draw.line([(x, rows[3]), (x + 100, rows[3])], **_stroke(relative, even))
        write(x + 120, 3, text)
