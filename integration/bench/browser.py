"""Chromium's own transfers to and from the block servers. gateway/web/tests/direct/speed.ts drives it."""

import json
import os
import re
import statistics
import subprocess
import sys
from pathlib import Path

from sandbox import running

REPOSITORY = Path(__file__).resolve().parents[2]
MOST_SHARE = 0.01
LEAST_MB_PER_SECOND = 300


def verdict(holds: bool) -> str:
    return "met" if holds else "MISSED"


def direct(mib: int) -> bool:
    with running("dfs") as cluster:
        variables = {
            "GATEWAY": re.findall(r"serving (\S+)/", (cluster.data / "logs/gateway.log").read_text())[-1],
            "ROOT_PASSWORD": (cluster.data / "gateway/root-password").read_text().strip(),
            "DFS_CONFIG": str(cluster.data / "client.toml"),
            "SCRATCH": str(cluster.root),
            "MIB": str(mib),
            "PATH": f"{REPOSITORY}/target/tools/node/bin:{os.environ['PATH']}",
        }
        command = cluster.inside("npm", "test", "--", "--config", "tests/direct", "speed.ts")
        subprocess.run(
            command, cwd=REPOSITORY / "gateway/web", env=os.environ | variables, stdout=sys.stderr, check=True
        )
        figures = json.loads((cluster.root / "figures.json").read_text())
    print(f"| {mib} MiB | MiB/s | through the gateway | under {MOST_SHARE:.0%} |\n|---|--:|--:|---|")
    shares = [row["carried"] / (mib << 20) for row in figures["rows"]]
    for row, share in zip(figures["rows"], shares, strict=True):
        print(f"| {row['what']} | {mib / row['seconds']:.0f} | {share:.3%} | {verdict(share < MOST_SHARE)} |")
    rate = statistics.harmonic_mean(figures["rates"]) / 1e6
    is_fast = rate >= LEAST_MB_PER_SECOND
    print(
        f"\nOne worker encodes and checksums 4+2 at {rate:.0f} MB/s; at least {LEAST_MB_PER_SECOND}: {verdict(is_fast)}"
    )
    return is_fast and max(shares) < MOST_SHARE
