"""What replicated metadata costs, and what dead block servers do."""

import json
import os
import statistics
import subprocess

import processes
from compare import Rates, measure, medians
from kit import eventually
from sandbox import Cluster, running
from targets import Row, report
from workloads import UNITS, prepared

SMALL_ROWS = ["overwrite_fsync", "create_fsync", "untar", "stat_tree", "read_tree", "remove_tree"]
# Of the file that overwrite_fsync writes into.
OVERWRITTEN_MIB = 128
KEPT = 0.6


def replicated(system: str, rounds: int) -> bool:
    measured: dict[int, list[Rates]] = {1: [], 3: []}
    with prepared(OVERWRITTEN_MIB) as workloads:
        for _ in range(rounds):
            for metas, taken in measured.items():
                with running(system, METAS=str(metas)) as cluster:
                    workloads.write_big(cluster.mount())
                    taken.append(measure(cluster, workloads, SMALL_ROWS, f"--metas {metas}"))
    one, three = medians(measured[1]), medians(measured[3])
    rows = [Row(f"{name}, {UNITS[name]}", three[name], one[name], at_least=KEPT) for name in SMALL_ROWS]
    return report("three metadata servers", "one", rows)


def silent_servers(cluster: Cluster) -> int:
    command = cluster.inside(os.environ["DFS"], "status", "--json", "--config", cluster.data / "client.toml")
    return sum(not block["up"] for block in json.loads(subprocess.check_output(command))["blocks"])


def degraded(system: str, rounds: int, mib: int) -> bool:
    """Repair waits ten minutes, so it does not begin."""
    with prepared(mib) as workloads, running(system) as cluster:

        def read() -> float:
            return statistics.median(workloads.rate("read_big", cluster.mount()) for _ in range(rounds))

        workloads.write_big(cluster.mount())
        whole = read()
        root = cluster.mount()
        for name in ("block-1", "block-2"):
            processes.kill(cluster, name)
        at_once = workloads.rate("read_big", root)
        eventually("two block servers count as silent", lambda: silent_servers(cluster) == 2, 0.5)
        rows = [
            Row("read_big, MiB/s", read(), whole, at_least=KEPT),
            Row("read_big from the moment they die, MiB/s", at_once, whole),
        ]
    return report("two block servers dead", "all up", rows)
