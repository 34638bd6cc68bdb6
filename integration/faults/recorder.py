"""One mount's use of one subject while faults strike, and the record of it.

Each subject has one recorder on each mount: a mount shows its own changes before they are durable, so a second reader
there could rightly see one that is later dropped.
"""

import errno
import os
import time
from contextlib import suppress
from pathlib import Path

from crew import Shift
from kit import Trial, opened
from linearizability import UNKNOWN, Operation
from network import CLIENTS
from subjects import NAME, SUBJECTS, Change, File

# An outage, a lost session, and a dead daemon. Any other error fails the run.
EXCUSED = (errno.EIO, errno.ESTALE, errno.ENOTCONN, errno.ECONNABORTED)
TICKS_IN_A_PHASE = 8
# For each mount, the chance that it acts on a tick, and that it then writes. Quiet phases let leases be granted.
PHASES = (
    ((1, 0.5), (1, 0.5)),
    ((1, 0.5), (1, 0.5)),
    ((1, 0.7), (0.15, 0)),
    ((0.15, 0), (1, 0.7)),
    ((1, 0), (0.15, 1)),
    ((0.15, 1), (1, 0)),
)


class Recorder:
    def __init__(self, trial: Trial, client: str, mount: Path, folder: Path) -> None:
        self.trial, self.client, self.mount, self.folder = trial, client, mount, folder
        self.subject = SUBJECTS[folder.name]
        self.chance = trial.random(client, folder)
        self.histories: list[list[Operation]] = [[] for _ in range(self.subject.parts)]
        self.token = (CLIENTS.index(client) + 1) * 1_000_000
        self.unsettled = False
        self.held: int | None = None

    def work(self, shift: Shift) -> list[list[Operation]]:
        period, began = self.subject.tick_seconds, time.monotonic()
        if self.attempt(writes=True):
            shift.completed(began)
        while shift.goes_on() or self.unsettled:
            # Both mounts wake at the same instant, so that even a light load races.
            time.sleep(period - time.monotonic() % period)
            tick = int(time.monotonic() / period)
            phase = self.trial.random(self.folder, tick // TICKS_IN_A_PHASE).choice(PHASES)
            acts, writes = phase[CLIENTS.index(self.client)]
            if self.unsettled or self.chance.random() < acts:
                for _ in range(self.chance.randint(1, 3)):
                    began = time.monotonic()
                    if not self.attempt(self.chance.random() < writes):
                        break
                    shift.completed(began)
        return self.histories

    def attempt(self, writes: bool) -> bool:
        try:
            # While a dead mount is being replaced, its path leads to the bare directory.
            with opened(self.mount, os.O_RDONLY) as root:
                if os.fstat(root).st_dev == self.mount.parent.stat().st_dev:
                    return False
                with opened(self.folder, os.O_RDONLY, root) as directory:
                    if self.unsettled:
                        self.subject.settle(directory)
                        self.unsettled = False
                    self.change(directory) if writes else self.read(directory)
            return True
        except OSError as error:
            if error.errno not in EXCUSED:
                raise
            self.release()
            return False

    def change(self, directory: int) -> None:
        self.token += 1
        change = Change(self.token, self.trial.writeback, self.chance)
        try:
            self.subject.change(directory, change)
        finally:
            self.unsettled = change.end == UNKNOWN
            if change.kind:
                for history in self.histories:
                    history.append(Operation(self.client, change.kind, change.value, change.start, change.end))

    def read(self, directory: int) -> None:
        start = time.monotonic()
        if isinstance(self.subject, File) and self.chance.random() < 0.5:
            if self.held is None:
                self.held = os.open(NAME, os.O_RDONLY, dir_fd=directory)
            states = self.subject.read_from(self.held)
        else:
            states = self.subject.read(directory)
        for history, state in zip(self.histories, states, strict=True):
            history.append(Operation(self.client, "read", state, start, time.monotonic()))

    def release(self) -> None:
        held, self.held = self.held, None
        if held is not None:
            with suppress(OSError):
                os.close(held)
