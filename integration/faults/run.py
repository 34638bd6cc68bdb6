"""Process 1 of a run's namespaces, started by scripts/check-faults. When it ends, the kernel ends all the others."""

import argparse
import multiprocessing
import os
import resource
import signal
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import bad_network
import leader_kills
import nemesis
import power_cuts
from kit import MNT_DETACH, MNT_FORCE, PATIENCE_SECONDS, Failure, Trial, unmount

SUITES: dict[str, Callable[[Trial], str]] = {
    "leader-kills": leader_kills.suite,
    "nemesis": nemesis.suite,
    "power-cuts": power_cuts.suite,
    "bad-network": bad_network.suite,
}
STUCK_SECONDS = 3 * PATIENCE_SECONDS


def release_inherited_mounts(needed: list[Path]) -> None:
    """This namespace began with a copy of every mount, which would keep other tests' filesystems from ending."""
    temporary = Path(tempfile.gettempdir())
    for line in reversed(Path("/proc/self/mounts").read_text().splitlines()):
        _, place, kind, *_ = line.split()
        passing = kind == "fuse.dfs" or temporary in Path(place).parents
        if passing and not any(path.is_relative_to(place) for path in needed):
            unmount(place, MNT_DETACH)


def conduct(suite: str, trial: Trial, title: str) -> None:
    began = time.monotonic()
    try:
        summary = SUITES[suite](trial)
    except Exception as error:
        if not isinstance(error, Failure):
            traceback.print_exc()
        print("The last events:", *(trial.scratch / "timeline").read_text().splitlines()[-12:], sep="\n  ")
        print(f"FAILED {title}: {error}")
        # Not sys.exit, which would wait for the workers.
        os._exit(1)
    seconds = time.monotonic() - began
    used = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    load = sum(usage.ru_utime + usage.ru_stime for usage in used) / seconds
    print(f"PASSED {title}: {summary} ({seconds:.0f} s at {load:.0%} of a core)")


def describe_waits() -> None:
    for thread in Path("/proc").glob("[0-9]*/task/*"):
        try:
            name, waits_in = ((thread / part).read_text().strip() for part in ("comm", "wchan"))
        except OSError:
            continue
        if not any(idle in waits_in for idle in ("futex", "poll")):
            print(f"  {thread} ({name}) waits in {waits_in}")


def leave(trial: Trial, status: int) -> NoReturn:
    """Fails whatever still waits on this run's mounts, which the kernel could not otherwise end."""
    for line in Path("/proc/self/mounts").read_text().splitlines():
        _, place, kind, *_ = line.split()
        if kind == "fuse.dfs" and trial.scratch in Path(place).parents:
            unmount(place, MNT_FORCE)
    os._exit(status)


def main() -> None:
    parser = argparse.ArgumentParser(prog="check-faults")
    parser.add_argument("suite", choices=SUITES)
    parser.add_argument("amount", type=int)
    parser.add_argument("mode", choices=["defaults", "writeback"])
    parser.add_argument("seed", type=int)
    parser.add_argument("binary", type=Path)
    parser.add_argument("scratch", type=Path)
    given = parser.parse_args()
    if os.getpid() != 1:
        parser.error("this changes mounts and links, so it runs only in the namespaces that scripts/check-faults makes")
    if given.amount < 1:
        parser.error("the amount must be at least 1")
    trial = Trial(given.amount, given.mode, given.seed, given.binary, given.scratch)
    title = f"{given.suite} {trial.amount}, MODES={trial.mode} SEED={trial.seed}"
    release_inherited_mounts([trial.binary, trial.scratch, Path(__file__), Path(sys.executable)])
    trial.note(title)

    # The suite gets a process of its own, since one that waits on a broken mount cannot even be killed.
    conductor = multiprocessing.get_context("fork").Process(target=conduct, args=(given.suite, trial, title))
    conductor.start()
    for ending in (signal.SIGINT, signal.SIGTERM):
        signal.signal(ending, lambda *_: leave(trial, 1))
    while conductor.exitcode is None:
        conductor.join(5)
        if time.time() - (trial.scratch / "timeline").stat().st_mtime > STUCK_SECONDS:
            describe_waits()
            print(f"FAILED {title}: nothing has happened for {STUCK_SECONDS} s")
            leave(trial, 1)
    leave(trial, int(conductor.exitcode != 0))


if __name__ == "__main__":
    main()
