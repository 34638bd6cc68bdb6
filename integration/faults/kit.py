"""What the suites share."""

import ctypes
import os
import random
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

KIB = 1 << 10
MIB = 1 << 20
PAGE = 4 * KIB
PATIENCE_SECONDS = 120
MNT_FORCE = 1
MNT_DETACH = 2


class Failure(Exception):
    """A promise was broken, or the cluster could not be driven."""


@dataclass(frozen=True)
class Trial:
    """One run of one suite in one mount mode."""

    amount: int
    mode: str
    seed: int
    binary: Path
    scratch: Path

    @property
    def writeback(self) -> bool:
        return self.mode == "writeback"

    def random(self, *purpose: object) -> random.Random:
        """The same seed and purpose give the same choices, whatever the timing."""
        return random.Random(repr((self.seed, *purpose)))

    def note(self, event: str) -> None:
        """Adds to the timeline, in the servers' time format. A run whose timeline stops growing counts as stuck."""
        now = time.time()
        with open(self.scratch / "timeline", "a") as timeline:
            print(f"{time.strftime('%H:%M:%S', time.gmtime(now))}.{int(now % 1 * 1000):03} {event}", file=timeline)


def require(condition: object, complaint: str) -> None:
    if not condition:
        raise Failure(complaint)


def run(*command: object, stdin: str = "") -> str:
    words = [str(word) for word in command]
    done = subprocess.run(words, input=stdin, capture_output=True, text=True)
    require(done.returncode == 0, f"`{' '.join(words)}` ended with {done.returncode}:\n{done.stdout}{done.stderr}")
    return done.stdout


def eventually(what: str, condition: Callable[[], object], every_seconds: float = 0.05) -> None:
    deadline = time.monotonic() + PATIENCE_SECONDS
    while not condition():
        require(time.monotonic() < deadline, f"it never happened that {what}")
        time.sleep(every_seconds)


@contextmanager
def opened(path: Path | str, flags: int, directory: int | None = None) -> Iterator[int]:
    """Without buffering, and with the error of `close`."""
    descriptor = os.open(path, flags, 0o644, dir_fd=directory)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def fsync(path: Path | str, directory: int | None = None) -> None:
    with opened(path, os.O_RDONLY, directory) as descriptor:
        os.fsync(descriptor)


def contents(folder: Path) -> dict[str, bytes]:
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def unmount(place: Path | str, flags: int) -> None:
    """Straight to the kernel, which asks the filesystem nothing. MNT_FORCE fails its requests even if it is busy."""
    ctypes.CDLL(None).umount2(os.fsencode(place), flags)
