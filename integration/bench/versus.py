"""This build beside another, in pairs of rounds, to tell a change in speed from the machine's noise."""

import math
import os
import statistics
from pathlib import Path

from compare import Rates, measure, medians
from kit import require
from sandbox import running
from targets import figure
from workloads import UNITS, prepared


def interval(ours: list[Rates], theirs: list[Rates], name: str) -> tuple[float, float, float]:
    """The geometric mean of the pairs' ratios, between two standard errors either way."""
    logs = [math.log(one[name] / other[name]) for one, other in zip(ours, theirs, strict=True)]
    mean, error = statistics.mean(logs), statistics.stdev(logs) / math.sqrt(len(logs))
    return math.exp(mean - 2 * error), math.exp(mean), math.exp(mean + 2 * error)


def versus(other: Path, system: str, rounds: int) -> bool:
    require(other.is_file() and os.access(other, os.X_OK), f"{other} is no program")
    ours: list[Rates] = []
    theirs: list[Rates] = []
    builds = [("this build", os.environ["DFS"], ours), ("the other", str(other.resolve()), theirs)]
    with prepared() as workloads:
        for _ in range(rounds):
            for label, binary, taken in builds:
                with running(system, DFS=binary) as cluster:
                    taken.append(measure(cluster, workloads, UNITS, label))
            builds.reverse()
    print("| workload | this build | the other | ratio | within |\n|---|--:|--:|--:|---|")
    slower = []
    for name, unit in UNITS.items():
        low, ratio, high = interval(ours, theirs, name)
        rates = " | ".join(figure(medians(taken)[name]) for taken in (ours, theirs))
        print(f"| {name}, {unit} | {rates} | {ratio:.2f}x | {low:.2f} to {high:.2f}{': SLOWER' * (high < 1)} |")
        slower.append(high < 1)
    return not any(slower)
