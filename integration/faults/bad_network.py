"""Forms a cluster and moves files between its mounts over a small MTU, and then with delay and loss as well."""

import time
from pathlib import Path

from cluster import Cluster
from kit import MIB, Trial, contents, fsync, require
from network import Network
from relay import Relay

MTU = 1280
DELAY_SECONDS = 0.02
LOSS = 0.01
SMALL_FILES = 30


def transfer(trial: Trial, source: Path, target: Path, files: dict[str, bytes]) -> tuple[float, float]:
    """Returns how long it took to write the files durably, and to read them on the other mount."""
    trial.note(f"writing {source}")
    source.mkdir()
    began = time.monotonic()
    for name, data in files.items():
        (source / name).write_bytes(data)
    fsync(source)
    written = time.monotonic()
    trial.note(f"reading {target}")
    require(contents(target) == files, f"{target} differs from what was written to {source}")
    return written - began, time.monotonic() - written


def exercise(trial: Trial, network: Network, title: str) -> None:
    cluster = Cluster(trial, network, network.folder.parent)
    a, b = cluster.paths.values()
    chance = trial.random("files")
    large = {"file": b"".join(chance.randbytes(MIB) for _ in range(trial.amount))}
    small = {str(number): chance.randbytes(chance.randint(0, 16_000)) for number in range(SMALL_FILES)}
    large_rates = [trial.amount / seconds for seconds in transfer(trial, a / "large", b / "large", large)]
    small_rates = [SMALL_FILES / seconds for seconds in transfer(trial, b / "small", a / "small", small)]
    print(
        f"{title}: a large file is written at {large_rates[0]:.1f} MiB/s and read at {large_rates[1]:.1f}; "
        f"small files at {small_rates[0]:.1f} and {small_rates[1]:.1f} a second; {cluster.finish()}"
    )


def suite(trial: Trial) -> str:
    exercise(trial, Network(trial.scratch / "narrow" / "net", MTU).bridge(), f"MTU {MTU}")
    network = Network(trial.scratch / "lossy" / "net", MTU)
    relay = Relay(network, DELAY_SECONDS, LOSS, trial.random("loss"))
    exercise(trial, network, f"MTU {MTU}, {DELAY_SECONDS * 1000:.0f} ms and {LOSS:.0%} loss each way")
    relay.stop()
    require(relay.lost.value, "the relay lost nothing, so this proves nothing")
    return f"every file arrived whole; the relay passed {relay.passed.value} packets and lost {relay.lost.value}"
