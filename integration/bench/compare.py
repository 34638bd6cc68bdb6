"""Filesystems side by side, each workload on a fresh mount."""

import json
import os
import statistics
import subprocess
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

from sandbox import Cluster, running
from workloads import UNITS, Workloads, prepared

PEERS = ["moosefs", "seaweedfs", "juicefs", "glusterfs", "cephfs"]
SYSTEMS = ["dfs", "dfs-writeback", *PEERS, "local"]

# By workload.
Rates = dict[str, float]


def measure(cluster: Cluster, workloads: Workloads, names: Iterable[str], label: str) -> Rates:
    rates = {}
    (cluster.mount() / "warm-up").write_bytes(os.urandom(8 << 20))
    for name in names:
        rates[name] = workloads.rate(name, cluster.mount())
        print(f"{label:14} {name:16} {rates[name]:9,.0f} {UNITS[name]}", file=sys.stderr)
    return rates


def medians(rounds: Sequence[Rates]) -> Rates:
    return {name: statistics.median(rates[name] for rates in rounds) for name in rounds[0]}


def fastest_peer(rates: dict[str, Rates], name: str) -> float | None:
    return max((row[name] for system, row in rates.items() if system in PEERS), default=None)


def print_table(rates: dict[str, Rates]) -> None:
    print("| workload |", " | ".join(rates), "|\n|---" + "|--:" * len(rates) + "|")
    for name, unit in UNITS.items():
        best = fastest_peer(rates, name)
        cells = [
            f"{row[name]:,.0f}" + (f" ({row[name] / best:.2f}x)" if best and system.startswith("dfs") else "")
            for system, row in rates.items()
        ]
        print(f"| {name}, {unit} |", " | ".join(cells), "|")


def compare(systems: list[str], rounds: int, json_path: Path | None) -> None:
    peers = [system for system in systems if system in PEERS]
    subprocess.run([Path(__file__).with_name("install-peers"), *peers], check=True, stdout=sys.stderr)
    measured: dict[str, list[Rates]] = {system: [] for system in systems}
    with prepared() as workloads:
        for _ in range(rounds):
            for system in measured:
                with running(system) as cluster:
                    measured[system].append(measure(cluster, workloads, UNITS, system))
    rates = {system: medians(taken) for system, taken in measured.items()}
    print_table(rates)
    if json_path:
        json_path.write_text(json.dumps(rates, indent=1))
