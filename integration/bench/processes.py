"""The processes of a dfs cluster, and what they have used."""

import json
import os
import re
import signal
import time
from pathlib import Path

from sandbox import Cluster


def server(cluster: Cluster, name: str) -> int:
    return int((cluster.data / name / "pid").read_text())


def servers(cluster: Cluster, role: str) -> list[int]:
    return [server(cluster, folder.name) for folder in cluster.data.glob(f"{role}-*")]


def daemon(mount: Path) -> int:
    return int(json.loads(os.getxattr(mount, "system.dfs.mount"))["pid"])


def kill(cluster: Cluster, name: str) -> None:
    os.kill(server(cluster, name), signal.SIGKILL)


def peak_mib(pid: int) -> float:
    return int(re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def cpu_seconds(pid: int) -> float:
    """From the clock that clock_getcpuclockid(3) names. The 10 ms ticks of /proc are too coarse for an idle process."""
    return time.clock_gettime(~pid << 3 | 2)
