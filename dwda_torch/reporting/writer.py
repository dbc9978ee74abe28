"""A TensorBoard run's files. Records are built here, as `SummaryWriter` has no descriptions."""

from __future__ import annotations

import io
import itertools
import os
import struct
import time
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from tensorboard.compat import tf
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import DataClass, Summary
from torch import Tensor
from torch.utils.tensorboard import FileWriter, summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from PIL.Image import Image

Time = np.datetime64 | float | None

_BINS = np.linspace(0, 1 + 1e-6, 41)
_CLASSES = {
    "scalars": DataClass.DATA_CLASS_SCALAR,
    "histograms": DataClass.DATA_CLASS_TENSOR,
    "text": DataClass.DATA_CLASS_TENSOR,
    "images": DataClass.DATA_CLASS_BLOB_SEQUENCE,
}


def new_run_folder(root: str | os.PathLike[str], name: str) -> Path:
    """Create `root`/`name`-date-time, which is never an earlier run's folder."""
    if _is_url(root):
        raise ValueError(f"Expected a local folder for the runs (got the URL {root}); give a path")
    if os.path.isfile(root):
        raise NotADirectoryError(f"{root} is a file; name a folder for the runs")
    Path(root).mkdir(parents=True, exist_ok=True)
    stem = f"{name}-{time.strftime('%Y%m%d-%H%M%S')}"
    for attempt in itertools.count(1):
        folder = Path(root, stem if attempt == 1 else f"{stem}-{attempt}")
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


class Writer:
    """Appends to a run. What the run held from step `resume_at` on is no longer shown."""

    def __init__(self, folder: str | os.PathLike[str], resume_at: int | None) -> None:
        #: A `Path`, or the URL as it was given.
        self.folder: Any = os.fspath(folder) if _is_url(folder) else Path(folder)
        self._descriptions = {"settings": "The settings of this run."}
        self._started: set[str] = set()
        self._file: FileWriter | None = self._open()
        if resume_at is not None:
            # The server takes a run's first START for its beginning, and purges only at later ones.
            for _ in range(2):
                start = Event(session_log=SessionLog(status=SessionLog.START))
                self._file.add_event(start, resume_at)

    def scalars(self, step: int, values: Mapping[str, Any], *, time: Time = None) -> None:
        """Add a point to each named curve.

        Args:
            time: When the data was taken, for TensorBoard's "Wall" axis: a `datetime64` on the
                local clock, or Unix seconds. By default now.
        """
        points = [Summary.Value(tag=tag, simple_value=float(x)) for tag, x in values.items()]
        self._add("scalars", points, step, time)

    def figure(self, tag: str, figure: Figure, step: int = 0, *, time: Time = None) -> bytes:
        """Add a matplotlib figure, and return it as a PNG."""
        figure.savefig(png := io.BytesIO(), format="png", dpi="figure")
        self._png(tag, png.getvalue(), step, time)
        return png.getvalue()

    def image(self, tag: str, image: Image, step: int = 0, *, time: Time = None) -> None:
        """Add a Pillow image."""
        image.save(png := io.BytesIO(), "png")
        self._png(tag, png.getvalue(), step, time)

    def text(self, tag: str, text: str) -> None:
        """Add plain text."""
        # TensorBoard renders Markdown and HTML, except in an indented block.
        block = "\n".join(f"    {line}" for line in text.splitlines())
        self._add("text", summary.text(tag, block).value, 0, None)

    def settings(self, settings: Mapping[str, Any]) -> None:
        """Record the run's settings."""
        self.text("settings", "\n".join(f"{name}: {value}" for name, value in settings.items()))

    def describe(self, descriptions: Mapping[str, str]) -> None:
        """Explain charts before they start, in Markdown, by their tag or its part before a "/"."""
        self._descriptions.update(descriptions)

    def flush(self) -> None:
        """Write what is queued now, and not within the next five seconds."""
        if self._file is not None:
            self._file.flush()

    def close(self) -> None:
        """Finish the file."""
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def _histogram(self, tag: str, fractions: Tensor, step: int, when: Time) -> None:
        values = fractions.detach().cpu().double().numpy()
        self._add("histograms", summary.histogram(tag, values, _BINS).value, step, when)

    def _png(self, tag: str, png: bytes, step: int, when: Time) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=3, encoded_image_string=png)
        self._add("images", [Summary.Value(tag=tag, image=image)], step, when)

    def _open(self) -> FileWriter:
        folder = str(self.folder)
        # Files are read in the order of their names, which give the time to the second only.
        if tf.io.gfile.isdir(folder):
            prefix = f"events.out.tfevents.{int(time.time()):010d}."
            if any(name.startswith(prefix) for name in tf.io.gfile.listdir(folder)):
                time.sleep(1.001 - time.time() % 1)
        return FileWriter(folder, max_queue=1000, flush_secs=5)

    def _add(self, plugin: str, points: Any, step: int, when: Time) -> None:
        for point in points:
            if point.tag not in self._started:
                self._started.add(point.tag)
                group = self._descriptions.get(point.tag.split("/")[0], "")
                point.metadata.summary_description = self._descriptions.get(point.tag, group)
                # Without these two the default server drops the description.
                point.metadata.plugin_data.plugin_name = plugin
                point.metadata.data_class = _CLASSES[plugin]
        self._file = self._file or self._open()
        self._file.add_summary(Summary(value=points), step, _seconds(when))


def _is_url(folder: str | os.PathLike[str]) -> bool:
    return "://" in os.fspath(folder)


def _seconds(when: Time) -> float | None:
    """Unix time. A browser shows it on the local clock, so a date is taken to be on that clock."""
    if not isinstance(when, np.datetime64):
        return None if when is None else float(when)
    seconds = float(when.astype("datetime64[us]").astype(np.int64)) / 1e6
    try:
        return time.mktime((*time.gmtime(seconds // 1)[:8], -1)) + seconds % 1
    except (OverflowError, OSError, ValueError):  # Windows has no local time before 1970.
        return seconds
