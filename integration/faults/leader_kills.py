"""Kills the metadata leader again and again under load. No call may fail, and nothing may be lost or doubled."""

import statistics
import time
from functools import partial
from itertools import pairwise
from pathlib import Path

from chores import CHORES
from cluster import Cluster, kill
from crew import Crew, Shift
from kit import Trial
from network import Network

MAX_REST_SECONDS = 1.5
SLOW_SECONDS = 2.5
# When each step began and ended.
Spans = list[tuple[float, float]]


def work(trial: Trial, folder: Path, client: str, shift: Shift) -> Spans:
    chore, chance = CHORES[folder.name](folder, client), trial.random(folder.name, client)
    spans: Spans = []
    while shift.goes_on():
        began = time.monotonic()
        chore.step(len(spans))
        spans.append((began, time.monotonic()))
        shift.completed(began)
        if spans[-1][1] - began > SLOW_SECONDS:
            trial.note(f"a step of {folder.name} on {client} took {spans[-1][1] - began:.2f} s")
        # In bursts, so that more kills find something in flight.
        if chance.random() < 0.5:
            time.sleep(chance.uniform(0, MAX_REST_SECONDS))
    return spans


def pauses(kills: list[float], spans: Spans) -> list[float]:
    """For each kill, the time until the end of the slowest step that it held up."""
    found = []
    for killed, until in pairwise([*kills, time.monotonic()]):
        began, ended = max((span for span in spans if killed < span[1] <= until), key=lambda span: span[1] - span[0])
        found.append(ended - min(began, killed))
    return found


def suite(trial: Trial) -> str:
    cluster = Cluster(trial, Network(trial.scratch / "net").bridge(), trial.scratch)
    cluster.dfs("set", "delete-grace", "3s")
    cluster.dfs("set", "trash-keep", "2s")
    crew: Crew[Spans] = Crew(trial)
    for name in CHORES:
        (cluster.paths["a"] / name).mkdir()
        for client, mount in cluster.paths.items():
            crew.start(f"{name}-{client}", partial(work, trial, mount / name, client))
    crew.await_progress()

    chance = trial.random("kills")
    kills: list[float] = []
    for number in range(1, trial.amount + 1):
        time.sleep(chance.uniform(0.2, 1.5))
        leader = cluster.await_servers()
        trial.note(f"kill {number}: {leader.name}")
        kills.append(time.monotonic())
        kill([leader])
        crew.await_progress()
        cluster.revive()
        cluster.await_servers()
        if number % 10 == 0:
            print(f"{number} kills")

    (cluster.paths["a"] / "holds" / "over").touch()
    results = crew.finish()
    spans = [span for result in results.values() for span in result]
    paused = pauses(kills, spans)
    trial.note(f"pauses: {' '.join(f'{pause:.2f}' for pause in paused)}")
    cluster.remount()
    for name, chore in CHORES.items():
        for mount in cluster.paths.values():
            trial.note(f"verifying {mount / name}")
            chore.verify(mount / name, {client: len(results[f"{name}-{client}"]) for client in cluster.paths})
    return (
        f"none of {len(spans)} steps failed, was lost or was doubled; "
        f"median pause {statistics.median(paused):.2f} s, worst {max(paused):.2f} s; {cluster.finish()}"
    )
