"""Cuts the power of every server and of one mount at once, while both mounts write.

Of the dead mount's edits a prefix must be left, with all that were acknowledged. The other mount must notice nothing.
"""

import shutil
import signal
import time
from collections import Counter
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from cluster import Cluster, data_folders, kill
from crew import Crew, Shift
from disks import Disk, make_disks
from edits import Files, edits, surviving_prefix
from kit import KIB, Failure, Trial, contents, eventually, fsync, require
from network import CLIENTS, Network

SETTINGS = {"trash-keep": "2s", "pack-after": "1s", "delete-grace": "1s"}
PACE_SECONDS = 0.02
KEEP_ONE_CUT_IN = 5
# So that even on a slow machine, every cut has acknowledged stripes to lose.
EDITS_BEFORE_A_CUT = 20


@dataclass
class Progress:
    begun: int = 0
    acknowledged: int = 0
    error: str | None = None
    failed_at: float = 0


def write(trial: Trial, folder: Path, shift: Shift) -> Progress:
    progress, chance = Progress(), trial.random("pace", folder.name)
    try:
        for edit in edits(trial.random(folder.name)):
            began, last = time.monotonic(), not shift.goes_on()
            progress.begun += 1
            edit.perform(folder)
            if trial.writeback and (last or chance.random() < 0.08):
                fsync(folder)
                progress.acknowledged = progress.begun
            elif not trial.writeback:
                progress.acknowledged = progress.begun
            if progress.acknowledged >= EDITS_BEFORE_A_CUT:
                shift.completed(began)
            if last:
                break
            if chance.random() < 0.25:
                time.sleep(4 * PACE_SECONDS)
    except OSError as error:
        progress.error, progress.failed_at = str(error), time.monotonic()
    return progress


def cut_power(cluster: Cluster, disks: list[Disk], doomed: str, crew: Crew[Progress]) -> int:
    """Returns how many bytes the servers had written and not synced."""
    for server in cluster.servers:
        server.send(signal.SIGSTOP)
    kill([cluster.mounts[doomed]])
    crew.wind_down()
    eventually("the servers stop", lambda: all(server.is_stopped() for server in cluster.servers), 0.005)
    for disk in disks:
        disk.capture()
    kill(cluster.servers)
    return sum(disk.restore() for disk in disks)


def one_cut(cluster: Cluster, disks: list[Disk], number: int, tally: Counter[str]) -> dict[str, Files]:
    """Returns what each writer's folder holds afterwards."""
    trial, doomed = cluster.trial, CLIENTS[number % 2]
    names = {client: f"cut-{number}-{client}" for client in CLIENTS}
    crew: Crew[Progress] = Crew(trial)
    for client, mount in cluster.paths.items():
        (mount / names[client]).mkdir()
        fsync(mount)
    for client, mount in cluster.paths.items():
        crew.start(client, partial(write, trial, mount / names[client]))
    crew.await_progress()
    time.sleep(trial.random("cut", number).uniform(0, 1.5))
    trial.note(f"cut {number}, of the servers and {doomed}")
    cut_at = time.monotonic()
    tally["unsynced"] += cut_power(cluster, disks, doomed, crew)
    eventually("the dead mount's writer ends", lambda: crew.has_ended(doomed))
    trial.note("power is back")
    cluster.revive()

    left: dict[str, Files] = {}
    for client, progress in crew.finish().items():
        excused = client == doomed and progress.failed_at > cut_at
        require(not progress.error or excused, f"a call on {client} failed: {progress.error}")
        # Through the new mount, which has nothing cached.
        found = left[names[client]] = contents(cluster.paths[doomed] / names[client])
        prefix = partial(surviving_prefix, found=found, most=progress.begun)
        survived = prefix(edits(trial.random(names[client])), least=progress.acknowledged)
        if survived is None:
            shorter = prefix(edits(trial.random(names[client])), least=0)
            state = "no prefix of its edits" if shorter is None else f"only its first {shorter} edits"
            sizes = {name: len(data) for name, data in found.items()}
            raise Failure(f"{names[client]} holds {state}, after {progress}: {sizes}")
        tally["acknowledged"] += progress.acknowledged
        tally["dropped"] += progress.begun - survived
    cluster.fsck()
    return left


def suite(trial: Trial) -> str:
    disks = make_disks(trial.scratch / "images", data_folders(trial.scratch))
    cluster = Cluster(trial, Network(trial.scratch / "net").bridge(), trial.scratch)
    for setting in SETTINGS.items():
        cluster.dfs("set", *setting)
    tally: Counter[str] = Counter()
    kept: dict[str, Files] = {}
    previous: dict[str, Files] = {}
    for number in range(trial.amount):
        left = one_cut(cluster, disks, number, tally)
        # The last cut's files were being packed during this one.
        fresh = cluster.paths[CLIENTS[number % 2]]
        for name, files in previous.items():
            require(contents(fresh / name) == files, f"{name} changed in the next cut")
            if name not in kept:
                shutil.rmtree(fresh / name)
        fsync(fresh)
        previous = left
        if number % KEEP_ONE_CUT_IN == 0:
            kept |= left
        if number % 10 == 9:
            print(f"{number + 1} cuts")
    cluster.remount()
    for name, files in kept.items():
        require(contents(cluster.paths["a"] / name) == files, f"{name} changed in a later cut")
    return (
        f"all {tally['acknowledged']} acknowledged edits survived; the cuts took {tally['dropped']} later ones, "
        f"every canary and {tally['unsynced'] // KIB} KiB that the servers had not synced; {cluster.finish()}"
    )
