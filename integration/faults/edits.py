"""A seeded sequence of edits to one folder, and the check that a crash left a prefix of it."""

import os
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path

from kit import KIB, PAGE, opened

Files = dict[str, bytes]


@dataclass(frozen=True)
class Write:
    """Creates the file if need be. It either extends the file or stays within a page."""

    name: str
    offset: int
    data: bytes

    def perform(self, folder: Path) -> None:
        with opened(folder / self.name, os.O_WRONLY | os.O_CREAT) as descriptor:
            done = 0
            while done < len(self.data):
                done += os.pwrite(descriptor, self.data[done:], self.offset + done)

    def apply(self, files: Files) -> Files:
        old = files.get(self.name, b"")
        return files | {self.name: old[: self.offset] + self.data + old[self.offset + len(self.data) :]}


@dataclass(frozen=True)
class Rename:
    name: str
    to: str

    def perform(self, folder: Path) -> None:
        os.rename(folder / self.name, folder / self.to)

    def apply(self, files: Files) -> Files:
        return Remove(self.name).apply(files) | {self.to: files[self.name]}


@dataclass(frozen=True)
class Remove:
    name: str

    def perform(self, folder: Path) -> None:
        os.unlink(folder / self.name)

    def apply(self, files: Files) -> Files:
        return {name: data for name, data in files.items() if name != self.name}


Edit = Write | Rename | Remove


def edits(chance: random.Random) -> Iterator[Edit]:
    """Each turn ends by extending a log, so no state comes again in a later turn."""
    for turn in count():
        name = f"file-{turn % 12}"
        yield Write("new", 0, chance.randbytes(chance.choice((200, PAGE, 20 * KIB)) if turn % 4 else 150 * KIB))
        yield Rename("new", name)
        if chance.random() < 0.3:
            yield Write(name, 50, chance.randbytes(100))
        elif chance.random() < 0.3:
            yield Remove(name)
        yield Write("log", turn * 8, b"%7d\n" % turn)


def surviving_prefix(sequence: Iterable[Edit], found: Files, least: int, most: int) -> int | None:
    """How many whole edits, from `least` to `most`, give these files. A write after them may be there in part."""
    files: Files = {}
    for done, edit in enumerate(islice(sequence, most + 1)):
        if done >= least:
            if files == found:
                return done
            if done < most and isinstance(edit, Write) and edit.name in found:
                part = edit.data[: max(0, len(found[edit.name]) - edit.offset)]
                if len(part) < len(edit.data) and Write(edit.name, edit.offset, part).apply(files) == found:
                    return done
        files = edit.apply(files)
    return None
