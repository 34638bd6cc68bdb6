"""A large file through the gateway, against the same through a mount."""

import json
import os
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import processes
from kit import require
from sandbox import running
from targets import Row, report

MIB = 1 << 20
KEPT = 0.7
MOST_MIB = 256


def gateway(mib: int, rounds: int) -> bool:
    """curl and dd each read the same local file from the page cache, and both downloads are thrown away."""
    with tempfile.TemporaryDirectory() as scratch, running("dfs") as cluster:
        source, jar = Path(scratch, "source"), Path(scratch, "cookies")
        with source.open("wb") as file:
            for _ in range(mib):
                file.write(os.urandom(MIB))
            os.fsync(file.fileno())

        def run(*command: str | Path) -> bytes:
            return subprocess.run(cluster.inside(*command), check=True, stdout=subprocess.PIPE).stdout

        def rate(*command: str | Path) -> float:
            began = time.monotonic()
            run(*command)
            return mib / (time.monotonic() - began)

        for setting in (("trash-keep", "off"), ("delete-grace", "0s")):
            run(os.environ["DFS"], "set", *setting, "--config", cluster.data / "client.toml")
        address = re.findall(r"serving (\S+)", (cluster.data / "logs/gateway.log").read_text())[-1]
        login = {"name": "root", "password": (cluster.data / "gateway/root-password").read_text().strip()}
        curl = ["curl", "-sSf", "-b", jar, "-c", jar, "-H", "X-Requested-With: bench"]
        run(*curl, "--json", json.dumps(login), f"{address}api/login")
        url, measured = f"{address}api/files/big", []
        for _ in range(rounds):
            with_mount = cluster.mount() / "big"
            written = mount_rate(mib, f"if={source}", f"of={with_mount}", "conv=fsync")
            read = mount_rate(mib, f"if={cluster.mount() / 'big'}", "of=/dev/null")
            run(*curl, "-X", "DELETE", url)
            time.sleep(10)
            measured.append((rate(*curl, "-T", source, url), written, rate(*curl, "-o", "/dev/null", url), read))
            require(
                not run(
                    "sh", "-c", 'source=$1; shift; "$@" | cmp - "$source" || echo differs', "-", source, *curl, url
                ),
                "the download differs",
            )
            run(*curl, "-X", "DELETE", url)
            time.sleep(10)
        peak = processes.peak_mib(processes.server(cluster, "gateway"))
    up, written, down, read = map(statistics.median, zip(*measured, strict=True))
    rows = [Row("upload, MiB/s", up, written, at_least=KEPT), Row("download, MiB/s", down, read, at_least=KEPT)]
    return report("gateway", "mount", rows) & report(
        "gateway", "limit", [Row("peak memory, MiB", peak, MOST_MIB, under=1)]
    )


def mount_rate(mib: int, *operands: str) -> float:
    began = time.monotonic()
    subprocess.run(["dd", "bs=1M", "status=none", *operands], check=True)
    return mib / (time.monotonic() - began)
