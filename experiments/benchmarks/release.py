"""Timing beside the last release, which needs a clone with its history."""

import importlib.util
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from types import ModuleType

RELEASE = "b7a534d77f3ef21d0fbc1ce68aab8e86e3c53c95"
_NAME = "dwda_torch_released"


@contextmanager
def unpacked() -> Iterator[Path]:
    """A temporary folder that holds the release's `dwda_torch`."""
    command = ["git", "archive", RELEASE, "dwda_torch"]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True)
    if done.returncode:
        raise SystemExit(f"error: commit {RELEASE[:7]} is missing; run this in a full git clone")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(done.stdout)) as tar:
        tar.extractall(folder, filter="data")
        yield Path(folder)


def imported(folder: Path) -> ModuleType:
    """That package under another name, so that both can take turns in one process."""
    spec = importlib.util.spec_from_file_location(_NAME, folder / "dwda_torch" / "__init__.py")
    assert spec is not None and spec.loader is not None
    package = sys.modules[_NAME] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package
