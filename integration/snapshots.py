"""The steps of scripts/check-snapshots, in a folder that has the mounts `writer` and `reader`."""

import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

PER_DIRECTORY = 1000
SETTLE_SECONDS = 1800


def dfs(*arguments: str) -> str:
    return subprocess.run([os.environ["DFS"], *arguments], check=True, stdout=subprocess.PIPE, text=True).stdout


def contents(number: int, edition: int) -> bytes:
    """Most files stay inline, one in 100 gets packed, and one in 10,000 has stripes of its own."""
    if number % 100:
        return b"%d %d" % (number, edition)
    return random.Random(2 * number + edition).randbytes(20_000 if number % 10_000 else 1_000_000)


def write(top: str, numbers: range, edition: int) -> None:
    for directory in range(-(-numbers.stop // PER_DIRECTORY)):
        os.makedirs(f"{top}/{directory}", exist_ok=True)
    for number in numbers:
        file = os.open(f"{top}/{number // PER_DIRECTORY}/{number}", os.O_WRONLY | os.O_CREAT, 0o644)
        os.write(file, contents(number, edition))
        os.close(file)
    subprocess.run(["sync", top], check=True)


def settle() -> None:
    quiet = 0
    for _ in range(SETTLE_SECONDS):
        busy = [job for job in json.loads(dfs("jobs", "--json")) if job["state"] == "running"]
        quiet = 0 if busy else quiet + 1
        if quiet == 12:
            return
        time.sleep(1)
    sys.exit(f"FAILED: the jobs have not finished: {busy}")


def time_snapshots(files: int) -> None:
    seconds: dict[str, list[float]] = {"small": [], "large": []}
    for turn in range(9):
        for tree, taken in seconds.items():
            began = time.monotonic()
            dfs("snapshot", "create", f"dfs:/{tree}", str(turn))
            taken.append(time.monotonic() - began)
    small, large = (1000 * statistics.median(taken) for taken in seconds.values())
    print(
        f"A snapshot of {files} files takes {large:.1f} ms, and one of ten {small:.1f} ms: {large / small:.2f} times."
    )
    if large >= 2 * small:
        sys.exit("FAILED: that is not under twice")


def verify(top: Path, files: int) -> None:
    found = 0
    for directory in top.iterdir():
        for file in directory.iterdir():
            found += 1
            if file.read_bytes() != contents(int(file.name), 0):
                sys.exit(f"FAILED: {file} has changed")
    if found != files:
        sys.exit(f"FAILED: the snapshot has {found} files")


def main(files: int) -> None:
    write("writer/large", range(files), 0)
    write("writer/small", range(10), 0)
    time_snapshots(files)
    write("writer/large", range(0, files, 10), 1)
    print("Overwrote every tenth file, which includes all that are in stripes.", flush=True)
    for directory in Path("writer/large").iterdir():
        shutil.rmtree(directory)
    settle()
    print("Deleted every file, and the jobs have finished.", flush=True)
    verify(Path("reader/large/.snapshots/0"), files)
    dfs("fsck", "--deep")
    print(f"The snapshot has all {files} files unchanged, and a deep fsck is clean.")


main(int(sys.argv[1]))
