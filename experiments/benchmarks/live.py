"""Does `dwda estimate --follow` keep its memory over a million rows, and how soon is its alarm?

The command runs in a process of its own, with a checkpoint and all four tables. It follows a log of
12 sensors, one of which fails every 2,000 rows. Memory is read from Linux's /proc.
"""

import argparse
import json
import re
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

SENSORS, FAULT_EVERY, STAGES = 12, 2000, 10
FLAGS = "--out out.csv --trust-out trust.csv --cleaned-out cleaned.csv --events-out events.csv"


class Log:
    """Writes a row a second of a slow wave."""

    def __init__(self, path: Path) -> None:
        self.path, self.rows, self._rng = path, 0, np.random.default_rng(0)
        path.write_text(",".join(["time", *(f"s{i}" for i in range(SENSORS))]) + "\n")

    def write(self, rows: int, fault: float = 0) -> str:
        """Add rows, with a `fault` in the first sensor. Return the last time."""
        t = self.rows + np.arange(rows)
        z = 20 + np.sin(t / 500)[:, None] + self._rng.normal(0, 0.1, (rows, SENSORS))
        z[:, 0] += fault
        z[:, 1] += 5 * (t % FAULT_EVERY >= FAULT_EVERY - 20)
        times = (np.datetime64("2024-01-01T00:00:00") + t).astype(str)
        form = "%s" + ",%.2f" * SENSORS + "\n"
        text = "".join(form % (when, *row) for when, row in zip(times, z.tolist(), strict=True))
        with self.path.open("a") as file:
            file.write(text)
        self.rows += rows
        return str(times[-1])


def wait_for(label: str, table: Path, command: subprocess.Popen[bytes]) -> None:
    """Wait until a table ends with the row of this time."""
    while command.poll() is None:
        if table.exists():
            with table.open("rb") as file:
                file.seek(max(table.stat().st_size - 1000, 0))
                if label.encode() in file.read():
                    return
        time.sleep(0.05)
    raise RuntimeError(f"The command ended early: {table.with_name('messages').read_text()}")


def seconds_to_alarm(log: Log, events: Path) -> float:
    seen = events.stat().st_size
    start, label = time.perf_counter(), log.write(1, fault=5)
    while time.perf_counter() < start + 60:
        lines = events.read_bytes()[seen:].split(b"\n")[:-1]
        if any(json.loads(line)["start"] == label for line in lines):
            return time.perf_counter() - start
        time.sleep(0.002)
    raise RuntimeError(f"The fault at {label} was not reported")


def megabytes(process: int) -> float:
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.findall(r"VmRSS:\s+(\d+)", status)[0]) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a fiftieth of the rows")
    rows = 20_000 if parser.parse_args().quick else 1_000_000
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        log, events = Log(folder / "log.csv"), folder / "events.jsonl"
        line = f"-m dwda_torch estimate log.csv --follow --json --checkpoint run.pt {FLAGS}"
        with events.open("w") as output, (folder / "messages").open("w") as messages:
            command = subprocess.Popen(
                [sys.executable, *line.split()], cwd=folder, stdout=output, stderr=messages
            )
        try:
            memory, delays, busy = [], [], 0.0
            print(f"{'rows':>10} {'MB':>6} {'checkpoint, kB':>15} {'seconds to alarm':>17}")
            for _ in range(STAGES):
                label, start = log.write(rows // STAGES), time.perf_counter()
                wait_for(label, folder / "cleaned.csv", command)
                busy += time.perf_counter() - start
                for _ in range(5):
                    wait_for(log.write(60), folder / "cleaned.csv", command)
                    delays.append(seconds_to_alarm(log, events))
                memory.append(megabytes(command.pid))
                size = (folder / "run.pt").stat().st_size / 1000
                print(f"{log.rows:10,} {memory[-1]:6.0f} {size:15.0f} {max(delays[-5:]):17.2f}")
        finally:
            command.terminate()
            command.wait()
    print(f"Final memory is {memory[-1] / memory[2]:.2f} times that after {3 * rows // 10:,} rows.")
    print(f"An alarm takes {statistics.median(delays):.2f} s, and at most {max(delays):.2f} s.")
    print(f"It catches up at {rows / busy:,.0f} rows a second.")


if __name__ == "__main__":
    main()
