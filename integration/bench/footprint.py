"""The processor time of an idle cluster, and the memory of a busy one."""

import os
import resource
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

from kit import require
from processes import cpu_seconds, daemon, peak_mib, servers
from sandbox import running
from targets import Row, report
from workloads import MIB, NOISE, big_block, prepared

SETTLE_SECONDS = 5
IDLE_PERCENT = 1
MOUNT_MIB, BLOCK_SERVER_MIB, META_SERVER_MIB = 512, 256, 1024
OPEN_FILE_BYTES = 64 << 10


def idle(system: str, seconds: int) -> bool:
    with running(system) as cluster:
        root = cluster.mount()
        # So that the mount has leases to keep, and a connection to every server.
        (root / "file").write_bytes(os.urandom(8 * MIB))
        groups = {
            "the mount": [daemon(root)],
            "the metadata server": servers(cluster, "meta"),
            "six block servers": servers(cluster, "block"),
        }

        def used() -> dict[str, float]:
            return {name: sum(map(cpu_seconds, pids)) for name, pids in groups.items()}

        time.sleep(SETTLE_SECONDS)
        began, before = time.monotonic(), used()
        time.sleep(seconds)
        percents = {name: 100 * (after - before[name]) / (time.monotonic() - began) for name, after in used().items()}
    rows = [Row(name, percent, IDLE_PERCENT) for name, percent in percents.items()]
    return report("% of a core", "limit", [*rows, Row("all", sum(percents.values()), IDLE_PERCENT, under=1)])


def stream(root: Path, mib: int, readers: int) -> None:
    """Each reader opens the big file, and reads its own part of it."""

    def read(reader: int) -> None:
        with open(root / "big", "rb", buffering=0) as file:
            for index in range(reader * mib // readers, (reader + 1) * mib // readers):
                block = os.pread(file.fileno(), MIB, index * MIB)
                require(block == bytes(big_block(index)), f"MiB {index} of the big file differs")

    with ThreadPoolExecutor(readers) as pool:
        list(pool.map(read, range(readers)))


def hold_open(root: Path, files: int, mode: str) -> None:
    """Writes or reads every file, and closes none until the last is done."""
    with ExitStack() as held:
        for number in range(files):
            file = held.enter_context(open(root / f"open-{number}", mode, buffering=0))
            start = number % (MIB - OPEN_FILE_BYTES)
            content = NOISE[start : start + OPEN_FILE_BYTES]
            is_whole = file.write(content) == len(content) if file.writable() else file.read() == content
            require(is_whole, f"{file.name} is not whole")
        os.fsync(file.fileno())


def memory(system: str, mib: int, files: int, readers: int) -> bool:
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    require(files + readers + 64 < most, f"a process may open only {most} files here: lower --files")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    rows = []
    with prepared(mib) as workloads, running(system) as cluster:
        loads = {
            f"writing {mib:,} MiB": workloads.write_big,
            "reading it": workloads.read_big,
            f"{readers} readers streaming it": lambda root: stream(root, mib, readers),
            f"writing {files:,} open files": lambda root: hold_open(root, files, "wb"),
            f"reading {files:,} open files": lambda root: hold_open(root, files, "rb"),
        }
        for what, load in loads.items():
            root = cluster.mount()
            load(root)
            rows.append(Row(f"a mount, {what}", peak_mib(daemon(root)), MOUNT_MIB, under=1))
        for what, role, limit in (("metadata", "meta", META_SERVER_MIB), ("largest block", "block", BLOCK_SERVER_MIB)):
            rows.append(
                Row(f"the {what} server, throughout", max(map(peak_mib, servers(cluster, role))), limit, under=1)
            )
    return report("peak resident MiB", "limit", rows)
