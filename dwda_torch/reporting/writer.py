"""TensorBoard's event files. Records are built here, as `SummaryWriter` has no descriptions."""

import struct
import time
from collections.abc import Mapping
from typing import Any

import numpy as np
from tensorboard.compat import tf
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import DataClass, Summary
from torch import Tensor
from torch.utils.tensorboard import FileWriter, summary

Time = np.datetime64 | float | None

_BINS = np.linspace(0, 1 + 1e-6, 41)
_CLASSES = {
    "scalars": DataClass.DATA_CLASS_SCALAR,
    "histograms": DataClass.DATA_CLASS_TENSOR,
    "text": DataClass.DATA_CLASS_TENSOR,
    "images": DataClass.DATA_CLASS_BLOB_SEQUENCE,
}


class Writer:
    """Appends to a run. What the run held from step `resume_at` on is no longer shown."""

    def __init__(self, folder: str, resume_at: int | None) -> None:
        self.descriptions: dict[str, str] = {}
        self._folder, self._started = folder, set[str]()
        self._file: FileWriter | None = self._open()
        if resume_at is not None:
            # The server takes a run's first START for its beginning, and purges only at later ones.
            for _ in range(2):
                start = Event(session_log=SessionLog(status=SessionLog.START))
                self._file.add_event(start, resume_at)

    def scalars(self, values: Mapping[str, Any], step: int, when: Time) -> None:
        points = [Summary.Value(tag=tag, simple_value=float(x)) for tag, x in values.items()]
        self._add("scalars", points, step, when)

    def shares(self, values: Mapping[str, Tensor], step: int, when: Time) -> None:
        """Histograms of numbers from 0 to 1."""
        arrays = {tag: x.detach().cpu().double().numpy() for tag, x in values.items()}
        points = [summary.histogram(tag, x, _BINS).value[0] for tag, x in arrays.items()]
        self._add("histograms", points, step, when)

    def image(self, tag: str, png: bytes, step: int, when: Time) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=3, encoded_image_string=png)
        self._add("images", [Summary.Value(tag=tag, image=image)], step, when)

    def text(self, tag: str, markdown: str) -> None:
        self._add("text", [summary.text(tag, markdown).value[0]], 0, None)

    def flush(self) -> None:
        if self._file is not None:
            self._file.flush()

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def _open(self) -> FileWriter:
        # Files are read in the order of their names, which give the time to the second only.
        if tf.io.gfile.isdir(self._folder):
            prefix = f"events.out.tfevents.{int(time.time()):010d}."
            if any(name.startswith(prefix) for name in tf.io.gfile.listdir(self._folder)):
                time.sleep(1.001 - time.time() % 1)
        return FileWriter(self._folder, max_queue=1000, flush_secs=5)

    def _add(self, plugin: str, points: list[Any], step: int, when: Time) -> None:
        for point in points:
            if point.tag not in self._started:
                self._started.add(point.tag)
                about = self.descriptions
                group = about.get(point.tag.split("/")[0], "")
                point.metadata.summary_description = about.get(point.tag, group)
                # Without these two the default server drops the description.
                point.metadata.plugin_data.plugin_name = plugin
                point.metadata.data_class = _CLASSES[plugin]
        self._file = self._file or self._open()
        self._file.add_summary(Summary(value=points), step, _seconds(when))


def _seconds(when: Time) -> float | None:
    """Unix time. A browser shows it on the local clock, so a date is taken to be on that clock."""
    if not isinstance(when, np.datetime64):
        return None if when is None else float(when)
    seconds = float(when.astype("datetime64[us]").astype(np.int64)) / 1e6
    try:
        return time.mktime((*time.gmtime(seconds // 1)[:8], -1)) + seconds % 1
    except (OverflowError, OSError, ValueError):  # Windows has no local time before 1970.
        return seconds
