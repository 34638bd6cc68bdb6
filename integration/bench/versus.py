"""This build beside another, in pairs of runs, to tell a change in speed from the machine's noise."""

import math
import os
import statistics
import subprocess
import sys
from pathlib import Path

from compare import Rates, medians
from kit import require
from sandbox import running
from targets import figure
from workloads import UNITS, Workloads, prepared

# A machine's speed drifts, so many short pairs tell more than a few long ones.
BIG_MIB = 256
SECONDS = 1


def interval(ours: list[Rates], theirs: list[Rates], name: str) -> tuple[float, float, float]:
    """The geometric mean of the pairs' ratios, between two standard errors either way."""
    logs = [math.log(one[name] / other[name]) for one, other in zip(ours, theirs, strict=True)]
    mean, error = statistics.mean(logs), statistics.stdev(logs) / math.sqrt(len(logs))
    return math.exp(mean - 2 * error), math.exp(mean), math.exp(mean + 2 * error)


def round_of(workloads: Workloads, system: str, other: Path, turn: int) -> tuple[Rates, Rates]:
    """Both clusters are up, so that each workload runs on one right after the other. They take turns to go first."""
    rates: tuple[Rates, Rates] = ({}, {})
    with running(system) as ours, running(system, DFS=str(other.resolve())) as theirs:
        builds = [(ours, rates[0]), (theirs, rates[1])][:: 1 if turn % 2 else -1]
        for name in UNITS:
            for cluster, taken in builds:
                path = cluster.mount()
                taken[name] = workloads.rate(name, path)
                subprocess.run(["umount", path], check=True, timeout=120)
    print(f"round {turn + 1}:", *(f"{rates[0][name] / rates[1][name]:.2f}" for name in UNITS), file=sys.stderr)
    return rates


def versus(other: Path, system: str, rounds: int) -> bool:
    require(other.is_file() and os.access(other, os.X_OK), f"{other} is no program")
    with prepared(BIG_MIB, SECONDS) as workloads:
        taken = [round_of(workloads, system, other, turn) for turn in range(rounds)]
    ours, theirs = [pair[0] for pair in taken], [pair[1] for pair in taken]
    print("| workload | this build | the other | ratio | within |\n|---|--:|--:|--:|---|")
    slower = []
    for name, unit in UNITS.items():
        low, ratio, high = interval(ours, theirs, name)
        rates = " | ".join(figure(medians(build)[name]) for build in (ours, theirs))
        print(f"| {name}, {unit} | {rates} | {ratio:.2f}x | {low:.2f} to {high:.2f}{': SLOWER' * (high < 1)} |")
        slower.append(high < 1)
    return not any(slower)
