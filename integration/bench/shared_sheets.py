"""Many editors in one sheet, and a long sheet in a browser. `gateway/web/tests/sheets/bench.case.ts` measures."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

from sandbox import running
from targets import Row, report

REPOSITORY = Path(__file__).resolve().parents[2]
EDIT_MS = 100
FILE_MS = 2000
OPEN_MS = 3000


def sheets(editors: int, seconds: int, rows: int) -> bool:
    with running("dfs") as cluster:
        results = cluster.root / "figures.json"
        variables = {
            "PATH": f"{REPOSITORY}/target/tools/node/bin:{os.environ['PATH']}",
            "GATEWAY": re.findall(r"serving (\S+)/", (cluster.data / "logs/gateway.log").read_text())[-1],
            "DFS_CONFIG": cluster.data / "client.toml",
            "MOUNT": cluster.mount(),
            "SCRATCH": cluster.root,
            "FIGURES": results,
            "EDITORS": editors,
            "DURATION": seconds,
            "ROWS": rows,
        }
        subprocess.run(
            cluster.inside("npm", "test", "--silent", "--", "--config", "tests/sheets", "bench.case"),
            cwd=REPOSITORY / "gateway/web",
            env=os.environ | {name: str(value) for name, value in variables.items()},
            stdout=sys.stderr,
            check=True,
        )
        figures = json.loads(results.read_text())
    what = f"{rows:,} rows ({figures['bytes'] / 2**20:.1f} MiB)"
    table = [
        Row(f"{what} open for the first time", figures["first"], OPEN_MS, under=1),
        Row(f"{what} open again", figures["again"], OPEN_MS, under=1),
    ]
    for key, through in (("one", "one gateway"), ("two", "two gateways")):
        run = figures[key]
        what = f"{editors} editors, {through}"
        table += [
            Row(f"{what}: median of {run['edits']:,} edits, to the last of the others", run["median"], EDIT_MS),
            Row(f"{what}: 99th percentile", run["p99"], EDIT_MS, under=1),
            Row(f"{what}: slowest to the file on a mount", run["file"], FILE_MS, under=1),
        ]
    return report("ms", "limit", table)
