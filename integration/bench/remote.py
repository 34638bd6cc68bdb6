"""A mount on another machine than the servers: over a link of 1 Gbit/s, and over a slow round trip."""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from cluster import Cluster
from kit import Failure, Trial, run
from network import CLIENTS, HOSTS, Network, address
from processes import cpu_seconds
from relay import Relay
from run import release_inherited_mounts
from targets import Row, report
from workloads import MIB, prepared

SERVER, CLIENT = HOSTS[0], CLIENTS[0]
DISKS = range(1, 7)
LINK_BITS = 10**9
FULL = 0.9
FILES_A_SECOND = 1000
# Set only inside the private namespaces.
SCRATCH_VARIABLE = "DFS_BENCH_SCRATCH"
# A refused connection takes one round trip.
ROUND_TRIP_PROBE = """
import socket, sys, time
def once():
    with socket.socket() as probe:
        began = time.monotonic()
        probe.connect_ex((sys.argv[1], 9))
        return time.monotonic() - began
print(sorted(once() for _ in range(21))[10])
"""


class OneHost(Cluster):
    """The servers of the comparison, one for metadata and six for blocks, on one machine."""

    def form(self) -> None:
        data = self.root / "data" / SERVER
        for disk in DISKS:
            (data / f"disk{disk}").mkdir(exist_ok=True)
        disks = [f"--disk={data}/disk{disk}" for disk in DISKS]
        self.set_up(SERVER, "init", "--ec=4+2", f"--address={address(SERVER)}", f"--data-dir={data}/lib", *disks)
        self.metas[SERVER] = self.launch(SERVER, SERVER, "meta-server", "--config", self.config(SERVER, "meta"))
        for disk in DISKS:
            config = self.config(SERVER, f"block-{disk}")
            self.blocks.append(self.launch(f"disk{disk}", SERVER, "block-server", "--config", config))
        self.await_servers()
        for client in CLIENTS:
            self.set_up(client, "join", self.invite("host"), f"--data-dir={self.root / 'data' / client}")

    def fresh_mount(self) -> Path:
        self.remount()
        return self.paths[CLIENT]


def isolate(mode: str) -> Trial:
    """Runs this command again in namespaces that take every process, mount and link with them. Returns only there."""
    if os.getpid() == 1 and SCRATCH_VARIABLE in os.environ:
        trial = Trial(0, mode, 0, Path(os.environ["DFS"]), Path(os.environ[SCRATCH_VARIABLE]))
        release_inherited_mounts([trial.binary, trial.scratch, Path(__file__), Path(sys.executable)])
        tempfile.tempdir = str(trial.scratch)
        return trial
    unshare = "setpriv --pdeathsig KILL unshare --net --mount --pid --kill-child --mount-proc".split()
    with tempfile.TemporaryDirectory(prefix="dfs-bench-") as scratch:
        command = [*unshare, sys.executable, "-B", *sys.argv]
        sys.exit(subprocess.run(command, env=os.environ | {SCRATCH_VARIABLE: scratch}).returncode)


def shape(network: Network) -> bool:
    """Limits what each end sends, if the kernel can."""
    try:
        for machine in (SERVER, CLIENT):
            limit = f"qdisc add dev of-{machine} root tbf rate {LINK_BITS}bit burst 512kb latency 10ms"
            run(*network.on(machine), "tc", *limit.split())
    except Failure as failure:
        print(f"The link is not limited, so these are plain rates: {failure}")
        return False
    return True


def sent_bytes(network: Network, machine: str, is_shaped: bool) -> int:
    """The queue counts the headers of every packet in a GSO batch; the device counts only one set."""
    if is_shaped:
        return int(
            json.loads(run(*network.on(machine), "tc", "-s", "-j", "qdisc", "show", "dev", f"of-{machine}"))[0]["bytes"]
        )
    (device,) = json.loads(run(*network.on(machine), "ip", "-s", "-j", "link", "show", f"of-{machine}"))
    return int(device["stats64"]["tx"]["bytes"])


def link(mode: str, mib: int) -> bool:
    trial = isolate(mode)
    network = Network(trial.scratch / "net", 1500).bridge()
    is_shaped = shape(network)
    cluster, capacity, rows = OneHost(trial, network, trial.scratch), LINK_BITS / 8 / MIB, []
    with prepared(mib) as workloads:
        for name, sender in (("write_big", CLIENT), ("read_big", SERVER)):
            root = cluster.fresh_mount()
            before = sent_bytes(network, sender, is_shaped)
            rate = workloads.rate(name, root)
            wire_rate = rate * (sent_bytes(network, sender, is_shaped) - before) / (mib * MIB)
            rows += [Row(f"{name}, file bytes", rate, capacity), Row(f"{name}, on the wire", wire_rate, capacity, FULL)]
    cluster.unmount()
    return report("MiB/s at MTU 1500", "1 Gbit/s", rows)


def latency(milliseconds: int, mtu: int) -> bool:
    trial = isolate("writeback")
    network = Network(trial.scratch / "net", mtu)
    relay = Relay(network, milliseconds / 2000, 0, random.Random())
    try:
        round_trip = float(run(*network.on(CLIENT), sys.executable, "-c", ROUND_TRIP_PROBE, address(SERVER)))
        cluster, rows, loads = OneHost(trial, network, trial.scratch), [], []
        with prepared() as workloads:
            for name in ("untar", "read_tree"):
                root = cluster.fresh_mount()
                began, before = time.monotonic(), cpu_seconds(relay.process.pid)
                rows.append(Row(f"{name}, writeback", workloads.rate(name, root), FILES_A_SECOND, at_least=1))
                load = (cpu_seconds(relay.process.pid) - before) / (time.monotonic() - began)
                loads.append(f"{load:.0%} of a core during {name}")
        cluster.unmount()
    finally:
        relay.stop()
    holds = report(f"files/s at a round trip of {1000 * round_trip:.1f} ms", "floor", rows)
    print(f"At MTU {mtu}, the relay took {' and '.join(loads)}, and dropped {relay.lost.value} packets.")
    return holds
