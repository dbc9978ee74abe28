"""A loop over rounds, with a progress bar, that a checkpoint lets a run leave and re-enter."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from ..checkpoint import FORMAT, checked_format, reading, require_same
from ..files import atomic_write
from ..reporting import new_run_folder
from .job import FilePath


class Checkpointer:
    """Where a run stands: at its start, or where its checkpoint left off.

    Args:
        command: The command's name.
        path: The checkpoint, if there is to be one.
        settings: Everything that decides the result. A checkpoint with others is refused.
    """

    def __init__(self, command: str, path: FilePath | None, settings: dict[str, Any]) -> None:
        self._command, self._path = command, path
        #: How many rounds are done, and the command's state after them.
        self.done = 0
        self.state: Any = None
        self.format = FORMAT
        self.settings: dict[str, Any] = {}
        #: Whether `folder` has made one that the checkpoint does not name.
        self.has_new_folder, self._folder = False, ""
        if path is not None and Path(path).exists():
            self._load(path)
        self.require(settings)

    def require(self, settings: dict[str, Any]) -> None:
        """Add settings, which a checkpoint must share."""
        if self.state is not None:
            with reading():
                for name, value in settings.items():
                    require_same(name, self.settings[name], value)
        self.settings |= settings

    def restart(self, settings: dict[str, Any]) -> None:
        """Set the checkpoint aside, if there is one, and begin with these settings."""
        self.done, self.state, self._folder, self.settings = 0, None, "", settings

    def folder(self, root: FilePath) -> Path:
        """The run's own folder: that of its checkpoint, or a new one."""
        if not (self._folder.startswith(self._command) and Path(root, self._folder).is_dir()):
            self.has_new_folder, self._folder = True, new_run_folder(root, self._command).name
        return Path(root, self._folder)

    def run(self, rounds: int, step: Callable[[int], int | None], state: Callable[[], Any]) -> None:
        """Call `step` for the rounds that are left, saving `state()` now and then.

        A step that runs several rounds returns their number.
        """
        due = time.monotonic() + 1
        # Only a terminal shows the bar, and only for a run that takes a while.
        style = {"leave": False, "mininterval": 0.5, "delay": 2, "disable": None}
        bar = tqdm(total=rounds, initial=self.done, unit="round", **style)
        with held_signals(self._path is not None) as interrupted, bar:
            while self.done < rounds:
                count = step(self.done) or 1
                self.done += count
                bar.update(count)
                stop, now = interrupted.is_set(), time.monotonic()
                if self._path is not None and (stop or now > due or self.done == rounds):
                    self.save(state())
                    # However large the state, saving takes a twentieth of the run at most.
                    due = now + max(2, 20 * (time.monotonic() - now))
                if stop:
                    raise KeyboardInterrupt(f"the same command continues from round {self.done}")

    def save(self, state: Any) -> None:
        assert self._path is not None
        header = {"kind": f"dwda {self._command}", "format": FORMAT, "settings": self.settings}
        saved = {**header, "folder": self._folder, "done": self.done, "state": state}
        with atomic_write(self._path) as temporary, open(temporary, "wb") as file:
            torch.save(saved, file)

    def _load(self, path: FilePath) -> None:
        try:
            saved = torch.load(path, weights_only=True)
        except Exception as error:  # torch raises a different type for each kind of damage.
            raise ValueError(
                f"{path} is not a readable checkpoint; remove it or name another file"
            ) from error
        with reading():
            self.format = checked_format(saved, f"dwda {self._command}")
            self.done, self.state, self.settings = saved["done"], saved["state"], saved["settings"]
            self._folder = Path(saved["folder"]).name


def digest(*parts: Any) -> str:
    """A short fingerprint of arrays and lists of names."""
    total = sha256()
    for part in parts:
        array = isinstance(part, np.ndarray)
        total.update(repr(part.shape if array else part).encode())
        total.update(np.ascontiguousarray(part).tobytes() if array else b"")
    return total.hexdigest()[:12]


@contextmanager
def held_signals(hold: bool = True) -> Iterator[threading.Event]:
    """Turn Ctrl-C and SIGTERM into an event, since a state saved in mid-round would be torn."""
    interrupted = threading.Event()
    numbers = (signal.SIGINT, signal.SIGTERM)
    if not hold or threading.current_thread() is not threading.main_thread():
        yield interrupted
        return
    previous = [signal.signal(number, lambda *_: interrupted.set()) for number in numbers]
    try:
        yield interrupted
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)
