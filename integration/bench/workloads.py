"""What people do on a filesystem. Each workload returns how much it did; `rate` times it."""

import os
import random
import subprocess
import sysconfig
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

MIB = 1 << 20
BIG_MIB = 1024
SECONDS = 5  # Length of each open-ended workload.
NOISE = random.Random(1).randbytes(MIB + 8 * BIG_MIB)


def big_block(index: int) -> memoryview:
    """Incompressible, and different for every index."""
    return memoryview(NOISE)[8 * index : 8 * index + MIB]


def repeat(step: Callable[[int], object], seconds: float = SECONDS) -> int:
    deadline, count = time.monotonic() + seconds, 0
    while time.monotonic() < deadline:
        step(count)
        count += 1
    return count


def fsync_directory(path: Path) -> None:
    fd = os.open(path, os.O_RDONLY)
    os.fsync(fd)
    os.close(fd)


def pack_source_tree(archive: Path) -> int:
    """Tars Python's standard library, a real source tree found on every machine. Returns its file count."""

    def keep(entry: tarfile.TarInfo) -> tarfile.TarInfo | None:
        name = Path(entry.name).name
        return None if name in ("site-packages", "__pycache__") or name.startswith("config-") else entry

    with tarfile.open(archive, "w") as tar:
        tar.add(sysconfig.get_path("stdlib"), "tree", filter=keep)
        return sum(entry.isfile() for entry in tar.getmembers())


class Workloads:
    def __init__(self, scratch: Path, big_mib: int = BIG_MIB, seconds: float = SECONDS) -> None:
        self.big_mib = big_mib
        self.seconds = seconds
        self.archive = scratch / "tree.tar"
        self.files = pack_source_tree(self.archive)

    def rate(self, name: str, root: Path) -> float:
        os.sync()  # One workload does not pay for another's dirty pages.
        start = time.monotonic()
        amount: int = getattr(self, name)(root)
        return amount / (time.monotonic() - start)

    def write_big(self, root: Path) -> int:
        with open(root / "big", "wb", buffering=0) as file:
            for index in range(self.big_mib):
                assert file.write(big_block(index)) == MIB
            os.fsync(file.fileno())
        return self.big_mib

    def read_big(self, root: Path) -> int:
        block = bytearray(MIB)
        with open(root / "big", "rb", buffering=0) as file:
            for index in range(self.big_mib):
                assert file.readinto(block) == MIB and NOISE.startswith(block, 8 * index)
        return self.big_mib

    def read_random(self, root: Path) -> int:
        pages = random.Random(2).sample(range(self.big_mib * 256), 20_000)
        with open(root / "big", "rb", buffering=0) as file:
            deadline = time.monotonic() + self.seconds
            count = 0
            for page in pages:
                count += 1
                index, offset = divmod(page * 4096, MIB)
                assert os.pread(file.fileno(), 4096, page * 4096) == big_block(index)[offset : offset + 4096]
                if time.monotonic() > deadline:
                    break
        return count

    def overwrite_fsync(self, root: Path) -> int:
        choose = random.Random(3)
        with open(root / "big", "r+b", buffering=0) as file:

            def step(count: int) -> None:
                os.pwrite(file.fileno(), choose.randbytes(4096), choose.randrange(self.big_mib * 256) * 4096)
                os.fsync(file.fileno())

            return repeat(step, self.seconds)

    def create_fsync(self, root: Path) -> int:
        (root / "mail").mkdir()

        def step(count: int) -> None:
            with open(root / "mail" / str(count), "wb", buffering=0) as file:
                file.write(NOISE[count : count + 4096])
                os.fsync(file.fileno())

        return repeat(step, self.seconds)

    def untar(self, root: Path) -> int:
        subprocess.run(
            ["tar", "-x", "--no-same-owner", "--warning=no-timestamp", "-f", self.archive, "-C", root], check=True
        )
        fsync_directory(root)
        return self.files

    def stat_tree(self, root: Path) -> int:
        sizes = subprocess.check_output(["find", root / "tree", "-type", "f", "-printf", "%s\n"])
        assert len(sizes.split()) == self.files
        return self.files

    def read_tree(self, root: Path) -> int:
        counts = subprocess.run(["grep", "-rc", "import", root / "tree"], capture_output=True, check=True)
        assert len(counts.stdout.splitlines()) == self.files
        return self.files

    def remove_tree(self, root: Path) -> int:
        subprocess.run(["rm", "-r", root / "tree"], check=True)
        fsync_directory(root)
        return self.files


@contextmanager
def prepared(big_mib: int = BIG_MIB, seconds: float = SECONDS) -> Iterator[Workloads]:
    with tempfile.TemporaryDirectory() as scratch:
        yield Workloads(Path(scratch), big_mib, seconds)


# In running order: later workloads use what earlier ones wrote.
UNITS = {
    "write_big": "MiB/s",
    "read_big": "MiB/s",
    "read_random": "4 KiB reads/s",
    "overwrite_fsync": "4 KiB writes/s",
    "create_fsync": "files/s",
    "untar": "files/s",
    "stat_tree": "files/s",
    "read_tree": "files/s",
    "remove_tree": "files/s",
}
