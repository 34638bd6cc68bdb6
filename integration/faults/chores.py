"""Work in which a lost or doubled operation shows: as a failed call, or in what is left at the end."""

import fcntl
import os
import random
from abc import ABC, abstractmethod
from pathlib import Path

from kit import KIB, Failure, fsync, opened, require
from network import CLIENTS

# How many steps each mount completed.
Steps = dict[str, int]


class Chore(ABC):
    """Both mounts do it in one folder. It is made in the worker, and its descriptors stay open across every kill."""

    def __init__(self, folder: Path, client: str) -> None:
        self.folder, self.client = folder, client

    @abstractmethod
    def step(self, number: int) -> None: ...

    @staticmethod
    @abstractmethod
    def verify(folder: Path, steps: Steps) -> None: ...


class Appends(Chore):
    def __init__(self, folder: Path, client: str) -> None:
        super().__init__(folder, client)
        self.log = os.open(folder / "log", os.O_WRONLY | os.O_APPEND | os.O_CREAT)

    def step(self, number: int) -> None:
        os.write(self.log, f"{self.client} {number}\n".encode())
        if number % 2:
            os.fsync(self.log)

    @staticmethod
    def verify(folder: Path, steps: Steps) -> None:
        lines = (folder / "log").read_text().splitlines()
        require(len(lines) == sum(steps.values()), f"the log has {len(lines)} lines after {steps} appends")
        for client, count in steps.items():
            own = [line for line in lines if line.startswith(client)]
            require(own == [f"{client} {number}" for number in range(count)], f"{client}'s appends are not in order")


class Renames(Chore):
    def __init__(self, folder: Path, client: str) -> None:
        super().__init__(folder, client)
        (folder / f"{client}-0").write_text(client)

    def step(self, number: int) -> None:
        os.rename(self.folder / f"{self.client}-{number}", self.folder / f"{self.client}-{number + 1}")

    @staticmethod
    def verify(folder: Path, steps: Steps) -> None:
        found = {path.name: path.read_text() for path in folder.iterdir()}
        expected = {f"{client}-{count}": client for client, count in steps.items()}
        require(found == expected, f"the renames left {found}, not {expected}")


class Creates(Chore):
    """In a directory for each mount, so that this is done under a lease. Every other file is removed again."""

    def __init__(self, folder: Path, client: str) -> None:
        super().__init__(folder, client)
        (folder / client).mkdir()

    @staticmethod
    def data(client: str, number: int) -> bytes:
        return random.Random(f"{client}{number}").randbytes(150 * KIB if number % 9 == 0 else 300)

    def step(self, number: int) -> None:
        with open(self.folder / self.client / str(number), "xb") as file:
            file.write(self.data(self.client, number))
        if number % 2:
            (self.folder / self.client / str(number - 1)).unlink()
        if number % 3 == 0:
            fsync(self.folder / self.client)

    @staticmethod
    def verify(folder: Path, steps: Steps) -> None:
        for client, count in steps.items():
            expected = {number for number in range(count) if number % 2 or number == count - 1}
            found = set(map(int, os.listdir(folder / client)))
            require(found == expected, f"of {client}'s files, {expected - found} are lost and {found - expected} back")
            for number in found:
                path = folder / client / str(number)
                require(path.read_bytes() == Creates.data(client, number), f"{path} has other bytes than were written")


class Counter(Chore):
    def __init__(self, folder: Path, client: str) -> None:
        super().__init__(folder, client)
        self.counter = os.open(folder / "counter", os.O_RDWR | os.O_CREAT)

    def step(self, number: int) -> None:
        lock = fcntl.flock if number % 2 else fcntl.lockf
        lock(self.counter, fcntl.LOCK_EX)
        os.pwrite(self.counter, b"%12d" % (int(os.pread(self.counter, 12, 0) or 0) + 1), 0)
        lock(self.counter, fcntl.LOCK_UN)

    @staticmethod
    def verify(folder: Path, steps: Steps) -> None:
        count = int((folder / "counter").read_text())
        require(count == sum(steps.values()), f"the counter is {count} after {steps} increments")


class Holds(Chore):
    """Keeps a file that has no name, and a lock that the other mount keeps trying to take."""

    def __init__(self, folder: Path, client: str) -> None:
        super().__init__(folder, client)
        self.nameless = os.open(folder / f"nameless-{client}", os.O_RDWR | os.O_CREAT)
        os.write(self.nameless, b"%12d" % 0)
        os.fsync(self.nameless)
        (folder / f"nameless-{client}").unlink()
        fcntl.flock(os.open(folder / f"new-{client}", os.O_RDWR | os.O_CREAT), fcntl.LOCK_EX)
        os.rename(folder / f"new-{client}", folder / f"locked-{client}")

    def step(self, number: int) -> None:
        os.posix_fadvise(self.nameless, 0, 0, os.POSIX_FADV_DONTNEED)
        require(int(os.pread(self.nameless, 12, 0)) == number, "an open file without a name lost a write")
        os.pwrite(self.nameless, b"%12d" % (number + 1), 0)
        os.fsync(self.nameless)
        other = CLIENTS[1 - CLIENTS.index(self.client)]
        try:
            with opened(self.folder / f"locked-{other}", os.O_RDWR) as descriptor:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, FileNotFoundError):
            return
        if not (self.folder / "over").exists():
            raise Failure(f"{self.client} got the lock that {other} holds")

    @staticmethod
    def verify(folder: Path, steps: Steps) -> None:
        found = set(os.listdir(folder))
        require(found == {"over", *(f"locked-{client}" for client in steps)}, f"the holders left {found}")


CHORES: dict[str, type[Chore]] = {
    chore.__name__.lower(): chore for chore in (Appends, Renames, Creates, Counter, Holds)
}
