"""Measures how well space comes back, and how fast shards are rebuilt. Exits with 1 if a target is missed."""

import argparse
import os
import random
import shutil
import sys
import time
from pathlib import Path

from local import MIB, Cluster, cluster, noise, wait_until, witness

missed: list[str] = []


def show(what: str, value: float, holds: bool, target: str) -> None:
    print(f"{what}: {value:.3f} ({'meets' if holds else 'MISSES'} the target of {target})", flush=True)
    if not holds:
        missed.append(what)


def empty(on: Cluster, folder: Path, at_start: int, when_full: int) -> None:
    shutil.rmtree(folder)
    returned = (when_full - on.settle()) / (when_full - at_start)
    show("part of the space that returns after deleting", returned, returned >= 0.95, "0.95")


def small_files(scale: float) -> None:
    pool, dice = noise(0, 8 * MIB), random.Random(1)
    files = [(dice.randrange(7 * MIB), dice.randint(1 << 10, 64 << 10)) for _ in range(int(100_000 * scale))]
    with cluster() as on, witness(on):
        at_start, folder = on.disk_bytes(), on.mount("a", "writeback") / "small"
        for number, (start, length) in enumerate(files):
            if number % 1000 == 0:
                (folder / str(number // 1000)).mkdir(parents=True)
            (folder / f"{number // 1000}/{number}").write_bytes(pool[start : start + length])
        settled = on.settle()
        ratio = settled / sum(length for _, length in files)
        show(f"{len(files)} small files on disk, over their size", ratio, ratio <= 1.7, "1.7")
        other = on.mount("b") / "small"
        for number, (start, length) in enumerate(files):
            assert (other / f"{number // 1000}/{number}").read_bytes() == pool[start : start + length], number
        empty(on, folder, at_start, settled)


def overwrites(scale: float) -> None:
    """Each round overwrites a fifth of the file, in writes of 4 KiB to 1 MiB."""
    pool, dice = noise(0, 8 * MIB), random.Random(2)
    expected = bytearray().join(noise(number, MIB) for number in range(int(512 * scale)))
    with cluster() as on, witness(on):
        at_start, folder = on.disk_bytes(), on.mount("a") / "large"
        folder.mkdir()
        (folder / "file").write_bytes(expected)
        for _ in range(10):
            with (folder / "file").open("r+b", buffering=0) as file:
                left = len(expected) // 5
                while left > 0:
                    length = int(4096 * 256 ** (dice.random() ** 3))
                    offset, start = dice.randrange(len(expected) - length), dice.randrange(7 * MIB)
                    expected[offset : offset + length] = pool[start : start + length]
                    left -= os.pwrite(file.fileno(), pool[start : start + length], offset)
        settled = on.settle()
        ratio = settled / len(expected)
        show("an overwritten file on disk, over its size", ratio, ratio < 2, "2")
        assert (on.mount("b") / "large/file").read_bytes() == expected
        empty(on, folder, at_start, settled)


def write_rate(path: Path, mebibytes: int) -> float:
    block, began = noise(3, MIB), time.monotonic()
    with path.open("wb", buffering=0) as file:
        for _ in range(mebibytes):
            file.write(block)
        os.fsync(file.fileno())
    return mebibytes / (time.monotonic() - began)


def lose_a_server(on: Cluster, name: str) -> int:
    """Returns the bytes that it had, once it counts as silent. Its repair waits for `repair-after` to be set."""
    on.dfs("set", "repair-after", "off")
    on.destroy(name)
    wait_until("it is missed", lambda: on.report("status")["stripes"]["degraded"] > 0)
    return next(block["shard_bytes"] for block in on.report("status")["blocks"] if block["name"] == name)


def repair(scale: float) -> None:
    size = int(3072 * scale)
    with cluster("--blocks", "8") as on:
        mount = on.mount("a")
        writing = write_rate(mount / "kept", size)
        shard_mebibytes = lose_a_server(on, "block-1") / MIB
        on.dfs("set", "repair-after", "0s")
        seconds = wait_until("it heals", lambda: on.report("status")["health"] == "ok", 0.2)
        print(f"writing: {writing:.0f} MiB/s; new shards when idle: {shard_mebibytes / seconds:.0f} MiB/s")
        ratio = 4 * shard_mebibytes / seconds / writing
        show("file bytes made whole again when idle, over the rate of writing", ratio, ratio >= 0.5, "0.5")

        lose_a_server(on, "block-2")
        alone = [write_rate(mount / f"before-{turn}", size // 12) for turn in range(3)]
        on.dfs("set", "repair-after", "0s")
        write_rate(mount / "warm-up", size // 12)
        degraded = on.report("status")["stripes"]["degraded"]
        beside = [write_rate(mount / f"during-{turn}", size // 12) for turn in range(3)]
        assert 0 < on.report("status")["stripes"]["degraded"] < degraded, "repair did not run beside all the writes"
        wait_until("it heals", lambda: on.report("status")["health"] == "ok")
        ratio = sorted(beside)[1] / sorted(alone)[1]
        show("rate of writing beside repair, over that without", ratio, ratio >= 0.6, "0.6")


def main() -> int:
    suites = {"small-files": small_files, "overwrites": overwrites, "repair": repair}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=suites)
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the amount of data")
    args = parser.parse_args()
    suites[args.suite](args.scale)
    return 1 if missed else 0


sys.exit(main())
