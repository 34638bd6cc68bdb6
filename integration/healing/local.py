"""A cluster of `dfs up`, and a light workload that checks everything that it reads."""

import json
import os
import random
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

MIB = 1 << 20
PATIENCE_SECONDS = 1800


def noise(seed: int, length: int) -> bytes:
    return random.Random(seed).randbytes(length)


def wait_until(what: str, condition: Callable[[], bool], pause: float = 0.5) -> float:
    """Returns how long it took."""
    began = time.monotonic()
    while not condition():
        if time.monotonic() - began > PATIENCE_SECONDS:
            raise TimeoutError(f"it never happened that {what}")
        time.sleep(pause)
    return time.monotonic() - began


class Cluster:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.data = root / "data"

    def dfs(self, *arguments: str | Path) -> str:
        environment = {**os.environ, "DFS_CONFIG": str(self.data / "client.toml")}
        command = [os.environ["DFS"], *arguments]
        return subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE, text=True).stdout

    def report(self, command: str) -> Any:
        return json.loads(self.dfs(command, "--json"))

    def mount(self, name: str, options: str = "defaults") -> Path:
        path = self.root / name
        path.mkdir()
        self.dfs("mount", self.data / "client.toml", path, "-o", f"{options},log={self.data}/logs/{name}.log")
        return path

    def destroy(self, server: str) -> None:
        os.kill(int((self.data / server / "pid").read_text()), signal.SIGKILL)
        shutil.rmtree(self.data / server)

    def disk_bytes(self) -> int:
        """Of every server's folder. Files come and go under du, so its status is ignored."""
        folders = [*self.data.glob("meta-*"), *self.data.glob("block-*")]
        total = subprocess.run(["du", "-scB1", *folders], capture_output=True, text=True, check=False).stdout
        return int(total.splitlines()[-1].split()[0])

    def settle(self) -> int:
        """Waits until the jobs have caught up and the folders have stopped shrinking, and returns their size."""
        sizes: list[int] = []

        def is_settled() -> bool:
            status = self.report("status")
            sizes.append(self.disk_bytes())
            is_behind = status["inline_bytes"] > 8 * MIB or status["orphans"] > 100 or status["dead_shards"] > 100
            if is_behind:
                sizes.clear()
            return len(sizes) > 15 and sizes[-1] > 0.995 * sizes[-15]

        wait_until("the space settles", is_settled, 2)
        return sizes[-1]


@contextmanager
def cluster(*flags: str) -> Iterator[Cluster]:
    started = Cluster(Path(tempfile.mkdtemp(prefix="dfs-healing-")))
    started.dfs("up", started.data, "--detach", "--no-mount", *flags)
    try:
        started.dfs("set", "delete-grace", "1s")
        started.dfs("set", "trash-keep", "off")
        yield started
        started.dfs("fsck", "--deep")
    except BaseException:
        print(f"The cluster and its logs are in {started.root}")
        raise
    finally:
        started.dfs("down", "--force", started.data)
    shutil.rmtree(started.root)


@contextmanager
def witness(on: Cluster) -> Iterator[None]:
    """Keeps rewriting a few files on one mount, and reading them on another."""
    writer, reader = on.mount("witness-a") / "witness", on.mount("witness-b") / "witness"
    stop, failures = threading.Event(), []

    def work() -> None:
        try:
            held: dict[str, bytes] = {}
            turn = 0
            while not stop.wait(0.25):
                turn += 1
                held[str(turn % 8)] = noise(turn, (3000, 40_000, 300_000)[turn % 3])
                (writer / str(turn % 8)).write_bytes(held[str(turn % 8)])
                name = random.choice(list(held))
                assert (reader / name).read_bytes() == held[name], f"witness file {name} differs"
        except (OSError, AssertionError) as error:
            failures.append(error)

    writer.mkdir()
    thread = threading.Thread(target=work)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
    if failures:
        raise failures[0]
