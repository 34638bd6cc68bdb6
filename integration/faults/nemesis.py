"""Crashes, pauses and partitions in rounds, each with new subjects whose histories must be linearizable."""

import json
import os
import shutil
import time
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

from cluster import Cluster
from crew import Crew
from injuries import Scene, deal
from kit import Failure, Trial, eventually, opened
from linearizability import UNKNOWN, Operation, violation
from network import Network
from recorder import Recorder
from subjects import SUBJECTS

ROUND_SECONDS = 45
# Short, so that the background jobs run among the faults.
SETTINGS = {"trash-keep": "2s", "repair-after": "5s", "pack-after": "2s", "delete-grace": "3s", "sweep-every": "40s"}
# Some faults outlast the timeout, and some a session's 9 s.
TIMEOUT_SECONDS = 7
FAULT_SECONDS = ((0.1, 1), (2, 5), (2, 5), (8, 13))
# The other rounds' files are deleted, which gives the collector work.
KEEP_ONE_ROUND_IN = 3

# For each subject's folder, the history of each of its parts.
Histories = dict[Path, list[list[Operation]]]


class Nemesis:
    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.cluster = Cluster(trial, Network(trial.scratch / "net").bridge(), trial.scratch, TIMEOUT_SECONDS)
        self.injuries = deal(trial.random("injuries"))
        self.tally: Counter[str] = Counter()
        self.jobs_seen: set[str] = set()
        for setting in SETTINGS.items():
            self.cluster.dfs("set", *setting)

    def strike(self) -> None:
        chance = self.trial.random("strike", self.tally["faults"])
        scene = Scene(self.cluster, self.cluster.await_servers(), chance)
        time.sleep(chance.uniform(1, 3))
        with suppress(Failure):
            self.jobs_seen |= {job["name"] for job in json.loads(self.cluster.dfs("jobs", "--json")) if job["done"]}
        for _ in range(chance.choice((1, 1, 2))):
            self.trial.note(f"{next(self.injuries)(scene)} (led by {scene.leader.name}; at {time.monotonic():.3f})")
            self.tally["faults"] += 1
            time.sleep(chance.uniform(*chance.choice(FAULT_SECONDS)))
        self.trial.note(f"heal (at {time.monotonic():.3f})")
        self.cluster.network.mend()
        self.cluster.revive()

    def prepare(self, folders: list[Path]) -> bool:
        """A mount's first fsync after the last round may still report what it dropped then."""
        try:
            for folder in folders:
                (self.cluster.paths["a"] / folder).mkdir(parents=True, exist_ok=True)
                with opened(self.cluster.paths["a"] / folder, os.O_RDONLY) as directory:
                    SUBJECTS[folder.name].create(directory)
        except OSError as error:
            self.trial.note(f"preparing a round: {error}")
            return False
        return True

    def play(self, name: str, seconds: float) -> Histories:
        folders = [Path(name, subject) for subject in SUBJECTS]
        eventually("a round's files are made", lambda: self.prepare(folders), 1)
        crew: Crew[list[list[Operation]]] = Crew(self.trial)
        for folder in folders:
            for client, mount in self.cluster.paths.items():
                crew.start(f"{folder.name}-{client}", Recorder(self.trial, client, mount, folder).work)
        crew.await_progress()
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self.strike()
            crew.require_no_failure()
        self.cluster.await_servers()
        crew.await_progress()
        results = crew.finish()
        histories: Histories = {}
        for folder in folders:
            recorded = (results[f"{folder.name}-{client}"] for client in self.cluster.paths)
            histories[folder] = [ours + theirs for ours, theirs in zip(*recorded, strict=True)]
            self.tally["operations"] += len(histories[folder][0])
            self.tally["unknown"] += sum(operation.end == UNKNOWN for operation in histories[folder][0])
        return histories

    def judge(self, histories: Histories) -> None:
        """Adds a last read from each mount, which shows whatever was lost."""
        for folder, parts in histories.items():
            self.trial.note(f"checking {folder}")
            for client, mount in self.cluster.paths.items():
                reader = Recorder(self.trial, client, mount, folder)
                eventually(f"{client} reads {folder}", partial(reader.attempt, writes=False), 1)
                reader.release()
                for history, last in zip(parts, reader.histories, strict=True):
                    history += last
            for history in parts:
                if found := violation(history, SUBJECTS[folder.name].initial):
                    ordered = sorted(history, key=lambda operation: operation.start)
                    (self.trial.scratch / "history").write_text("".join(f"{line}\n" for line in ordered))
                    raise Failure(f"the history of {folder} is not linearizable:\n{found}")

    def describe(self) -> str:
        return "{faults} faults; {operations} operations, {unknown} of unknown outcome, are linearizable".format_map(
            self.tally
        )


def suite(trial: Trial) -> str:
    nemesis = Nemesis(trial)
    deadline = time.monotonic() + trial.amount
    kept: Histories = {}
    number = 0
    while (left := deadline - time.monotonic()) > 0:
        name = f"round-{number}"
        histories = nemesis.play(name, min(left, ROUND_SECONDS))
        nemesis.judge(histories)
        if number % KEEP_ONE_ROUND_IN == 0:
            kept |= histories
        else:
            shutil.rmtree(nemesis.cluster.paths["b"] / name)
        print(f"{name}: so far {nemesis.describe()}")
        number += 1
    # A mount that has dropped changes may rightly end with an error.
    nemesis.cluster.remount(cleanly=False)
    nemesis.judge(kept)
    jobs = ", ".join(sorted(nemesis.jobs_seen)) or "none"
    return f"{nemesis.describe()}; jobs seen at work: {jobs}; {nemesis.cluster.finish()}"
