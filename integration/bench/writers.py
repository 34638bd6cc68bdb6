"""How create_fsync adds up over many writers."""

import multiprocessing
import os
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from sandbox import running
from targets import Row, report
from workloads import Workloads, prepared

WRITERS = 16
MOUNTS = 4


def write(workloads: Workloads, folder: Path) -> tuple[float, float, int]:
    began = time.monotonic()
    files = workloads.create_fsync(folder)
    return began, time.monotonic(), files


def total_rate(workloads: Workloads, mounts: list[Path]) -> float:
    """Runs a process for each item, in a directory of its own. Timed from the first start to the last end."""
    folders = [Path(tempfile.mkdtemp(dir=mount)) for mount in mounts]
    os.sync()
    with ProcessPoolExecutor(len(folders), multiprocessing.get_context("fork")) as pool:
        starts, ends, files = zip(*pool.map(write, [workloads] * len(folders), folders), strict=True)
    return float(sum(files) / (max(ends) - min(starts)))


def writers(system: str, rounds: int) -> bool:
    alone, together = [], []
    with prepared() as workloads, running(system) as cluster:
        mounts = [cluster.mount(f"mount-{number}") for number in range(MOUNTS)]
        for _ in range(rounds):
            alone.append(total_rate(workloads, mounts[:1]))
            together.append(total_rate(workloads, mounts * (WRITERS // MOUNTS)))
    row = Row("create_fsync, files/s", statistics.median(together), statistics.median(alone), at_least=2.5)
    return report(f"{WRITERS} writers on {MOUNTS} mounts", "one writer", [row])
