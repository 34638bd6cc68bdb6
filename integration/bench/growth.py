"""How lookup and create slow down as the namespace grows, and what the metadata server then needs."""

import os
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import processes
from footprint import META_SERVER_MIB
from kit import require
from sandbox import Cluster, running
from targets import Row, report

FILES_A_DIRECTORY = 1000
SAMPLES = 1000
SLOWDOWN = 1.5
RESTART_SECONDS = 10
META = "meta-1"


@dataclass(frozen=True)
class Files:
    """Empty files, of which number N is `top/(N // per_directory)/N`."""

    top: str
    count: int
    per_directory: int

    def path(self, number: int) -> str:
        return f"{self.top}/{number // self.per_directory}/{number}"

    def sample(self, size: int, dice: random.Random) -> list[str]:
        """In a tree, no two share a directory: a small tree would otherwise find more of them cached."""
        if self.per_directory == self.count:
            return [self.path(number) for number in dice.sample(range(self.count), size)]
        firsts = dice.sample(range(0, self.count, self.per_directory), size)
        return [self.path(first + dice.randrange(self.per_directory)) for first in firsts]


@dataclass(frozen=True)
class Costs:
    lookup_microseconds: float
    create_microseconds: float
    restart_seconds: float
    peak_mib: float


def filler() -> Path:
    places = [Path(os.environ["DFS"]).parent, Path(__file__).resolve().parents[2] / "target/release"]
    found = [place / "fill-namespace" for place in places if (place / "fill-namespace").exists()]
    require(found, "fill-namespace is not built: run `cargo build --release`")
    return found[0]


def fill(cluster: Cluster, files: Files, first: int) -> None:
    began = time.monotonic()
    numbers = map(str, (first, files.count, files.per_directory))
    subprocess.run(cluster.inside(filler(), cluster.data / "client.toml", files.top, *numbers), check=True)
    print(f"made {files.count - first:,} files in {time.monotonic() - began:.0f} s", file=sys.stderr)


def restart(cluster: Cluster, files: Files) -> float:
    """From SIGKILL until a mount that lived through it has looked up a file that it had not cached."""
    path = cluster.mount() / files.path(files.count - 1)
    began = time.monotonic()
    processes.kill(cluster, META)
    with ThreadPoolExecutor() as pool:
        starting = pool.submit(cluster.script, "start")
        path.stat()
        seconds = time.monotonic() - began
        starting.result()
    return seconds


def microseconds(call: Callable[[str], object], root: Path, names: list[str]) -> float:
    paths = [f"{root}/{name}" for name in names]
    os.sync()
    began = time.monotonic()
    for path in paths:
        call(path)
    return 1e6 * (time.monotonic() - began) / len(paths)


def create(path: str) -> None:
    os.close(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644))


def measure(cluster: Cluster, files: Files, samples: int, rounds: int) -> Costs:
    """The server has just restarted, and each pass has a fresh mount. The disk's page cache stays warm."""
    peak_before = processes.peak_mib(processes.server(cluster, META))
    restart_seconds, dice = restart(cluster, files), random.Random(files.count)
    lookups, creates = [], []
    for turn in range(rounds):
        lookups.append(microseconds(os.stat, cluster.mount(), files.sample(samples, dice)))
        new_names = [f"{name}-{files.count}-{turn}" for name in files.sample(samples, dice)]
        creates.append(microseconds(create, cluster.mount(), new_names))
    peak = max(peak_before, processes.peak_mib(processes.server(cluster, META)))
    return Costs(statistics.median(lookups), statistics.median(creates), restart_seconds, peak)


def grow(system: str, what: str, small: Files, large: Files, samples: int, rounds: int) -> bool:
    with running(system) as cluster:
        fill(cluster, small, 0)
        before = measure(cluster, small, samples, rounds)
        fill(cluster, large, small.count if large.top == small.top else 0)
        after = measure(cluster, large, samples, rounds)
    calls = {
        "cold lookup": (after.lookup_microseconds, before.lookup_microseconds),
        "create": (after.create_microseconds, before.create_microseconds),
    }
    slowdowns = [
        Row(f"{call}, µs ({1e6 / late:,.0f} and {1e6 / early:,.0f} a second)", late, early, under=SLOWDOWN)
        for call, (late, early) in calls.items()
    ]
    limits = [
        Row("the metadata server's peak resident MiB", after.peak_mib, META_SERVER_MIB, under=1),
        Row("seconds from killing it to an answered call", after.restart_seconds, RESTART_SECONDS, under=1),
    ]
    heading = f"{large.count:,} {what}"
    return all([report(heading, f"{small.count:,}", slowdowns), report(heading, "limit", limits)])


def growth(system: str, files: int, only: str | None, rounds: int) -> bool:
    filler()
    holds = []
    if only != "directory":
        small, large = (Files("tree", count, FILES_A_DIRECTORY) for count in (files // 10, files))
        holds.append(grow(system, "files", small, large, min(SAMPLES, small.count // FILES_A_DIRECTORY), rounds))
    if only != "tree":
        small, large = (Files(f"of-{count}", count, count) for count in (files // 1000, files // 10))
        holds.append(grow(system, "names in one directory", small, large, min(SAMPLES, small.count // 10), rounds))
    return all(holds)
