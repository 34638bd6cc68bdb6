"""The objects whose histories are checked, each in a directory of its own, and how a mount reads and changes them.

A change counts from the return of its system call, which is when other mounts must see it, but only if the mount then
confirms that it is durable. Otherwise its outcome is unknown.
"""

import os
import random
import struct
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass

from kit import KIB, MIB, PAGE, fsync, opened, require
from linearizability import UNKNOWN, Kind, State

NAME = "subject"
STAMP = struct.Struct("<QQ")


@dataclass
class Change:
    """Filled in as it goes, so that it is right wherever an error interrupts it."""

    token: int
    writeback: bool
    chance: random.Random
    kind: Kind | None = None
    value: State = ()
    start: float = 0
    end: float = UNKNOWN

    def begin(self, kind: Kind) -> None:
        self.kind, self.value, self.start = kind, () if kind == "remove" else (self.token,), time.monotonic()

    def linger(self) -> float:
        """Gives the other mount, or a fault, time to meet a change that is not yet durable. Returns when it began."""
        returned = time.monotonic()
        time.sleep(self.chance.choice((0, 0, 0.02, 0.3)))
        return returned


class Subject(ABC):
    # One history is checked for each part.
    parts = 1
    initial: State = ()
    tick_seconds = 0.6

    @abstractmethod
    def create(self, directory: int) -> None: ...

    @abstractmethod
    def read(self, directory: int) -> list[State]: ...

    @abstractmethod
    def change(self, directory: int, change: Change) -> None: ...

    @abstractmethod
    def settle(self, directory: int) -> None:
        """Once this succeeds, the mount no longer shows a failed change that it may yet drop."""


class File(Subject):
    @abstractmethod
    def decode(self, data: bytes) -> list[State]: ...

    def read_from(self, descriptor: int) -> list[State]:
        data = b""
        # A short read may hide an error, which the next one reports.
        while piece := os.pread(descriptor, MIB // 4, len(data)):
            data += piece
        return self.decode(data)

    def read(self, directory: int) -> list[State]:
        with opened(NAME, os.O_RDONLY, directory) as descriptor:
            return self.read_from(descriptor)

    def settle(self, directory: int) -> None:
        fsync(NAME, directory)

    def put(self, directory: int, change: Change, kind: Kind, flags: int, data: bytes) -> None:
        with opened(NAME, flags, directory) as descriptor:
            change.begin(kind)
            while data:
                data = data[os.write(descriptor, data) :]
            returned = change.linger()
            if change.writeback or change.chance.random() < 0.3:
                os.fsync(descriptor)
        change.end = returned


class Register(File):
    """Overwritten whole. Only pages are atomic, so the first, middle and last are each a register."""

    initial = (0,)

    def __init__(self, size: int, tick_seconds: float) -> None:
        self.pages = size // PAGE
        self.watched = sorted({0, self.pages // 2, self.pages - 1})
        self.parts, self.tick_seconds = len(self.watched), tick_seconds

    @staticmethod
    def page(token: int, number: int) -> bytes:
        return STAMP.pack(token, number + 1) * (PAGE // STAMP.size)

    def encode(self, token: int) -> bytes:
        return b"".join(self.page(token, number) for number in range(self.pages))

    def decode(self, data: bytes) -> list[State]:
        require(len(data) == self.pages * PAGE, f"a register of {self.pages} pages reads as {len(data)} bytes")
        tokens = [STAMP.unpack_from(data, number * PAGE)[0] for number in range(self.pages)]
        for number, token in enumerate(tokens):
            page = data[number * PAGE : (number + 1) * PAGE]
            require(page == self.page(token, number), f"nobody wrote page {number}: {set(STAMP.iter_unpack(page))}")
        return [(tokens[number],) for number in self.watched]

    def create(self, directory: int) -> None:
        with opened(NAME, os.O_WRONLY | os.O_CREAT, directory) as descriptor:
            os.write(descriptor, self.encode(0))
            os.fsync(descriptor)

    def change(self, directory: int, change: Change) -> None:
        self.put(directory, change, "write", change.chance.choice((os.O_WRONLY, os.O_RDWR)), self.encode(change.token))


class Log(File):
    """Appended to, through O_APPEND."""

    def decode(self, data: bytes) -> list[State]:
        require(len(data) % STAMP.size == 0, f"a log of {len(data)} bytes ends within a record")
        records = list(STAMP.iter_unpack(data))
        require(all(check == token + 1 for token, check in records), f"nobody wrote some of these: {records}")
        return [tuple(token for token, _ in records)]

    def create(self, directory: int) -> None:
        with opened(NAME, os.O_WRONLY | os.O_CREAT, directory) as descriptor:
            os.fsync(descriptor)

    def change(self, directory: int, change: Change) -> None:
        self.put(directory, change, "append", os.O_WRONLY | os.O_APPEND, STAMP.pack(change.token, change.token + 1))


class Name(Subject):
    """A symlink that is created, removed, and replaced by renaming."""

    def create(self, directory: int) -> None:
        os.fsync(directory)

    def settle(self, directory: int) -> None:
        os.fsync(directory)

    def read(self, directory: int) -> list[State]:
        with suppress(FileNotFoundError):
            return [(int(os.readlink(NAME, dir_fd=directory)),)]
        return [()]

    def change(self, directory: int, change: Change) -> None:
        target = str(change.token)
        kinds: tuple[Kind, ...] = ("write", "create", "remove")
        kind = change.chance.choice(kinds)
        if kind == "write":
            os.symlink(target, target, dir_fd=directory)
        change.begin(kind)
        try:
            if kind == "write":
                os.rename(target, NAME, src_dir_fd=directory, dst_dir_fd=directory)
            elif kind == "create":
                os.symlink(target, NAME, dir_fd=directory)
            else:
                os.unlink(NAME, dir_fd=directory)
        except FileExistsError:
            change.kind, change.value = "exists", ()
        except FileNotFoundError:
            if kind != "remove":
                # The only excuse is that the new symlink was dropped, which fsync must then report.
                os.fsync(directory)
                raise
            change.kind = "read"
        returned = change.linger()
        if change.writeback and change.kind == kind:
            os.fsync(directory)
        change.end = returned


SUBJECTS: dict[str, Subject] = {
    "inline": Register(PAGE, tick_seconds=0.6),
    "striped": Register(160 * KIB, tick_seconds=1.2),
    "log": Log(),
    "name": Name(),
}
