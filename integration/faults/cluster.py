"""Three hosts with a metadata server and two disks each, and two mounts, set up as an operator would."""

import json
import os
import signal
import socket
import subprocess
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kit import PATIENCE_SECONDS, Failure, Trial, eventually, require, run
from network import CLIENTS, HOSTS, OPERATOR, Network, address

DISKS = (1, 2)
NO_LEADER = ("have no leader", "cannot reach any metadata server")


@dataclass
class Daemon:
    """A server or a mount."""

    name: str
    machine: str
    command: list[str]
    log: Path
    process: subprocess.Popen[bytes] | None = None
    # Where a server says that it is ready, as it would to systemd. None once it has.
    starting: socket.socket | None = None

    def start(self) -> None:
        notices = self.log.with_suffix(".socket")
        notices.unlink(missing_ok=True)
        self.starting = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        self.starting.bind(str(notices))
        environment = os.environ | {"NOTIFY_SOCKET": str(notices)}
        with open(self.log, "ab") as log:
            self.process = subprocess.Popen(self.command, env=environment, stdout=log, stderr=log)

    def is_ready(self) -> bool:
        self.require_alive()
        with suppress(BlockingIOError):
            if self.starting and b"READY=1" in self.starting.recv(4096):
                self.starting.close()
                self.starting = None
        return self.starting is None

    def send(self, number: signal.Signals) -> None:
        self.require_alive()
        if self.process:
            self.process.send_signal(number)

    def wait(self) -> int:
        process, self.process = self.process, None
        if process is None:
            return 0
        eventually(f"{self.name} ends", lambda: process.poll() is not None, 0.005)
        return process.returncode

    def is_stopped(self) -> bool:
        threads = Path(f"/proc/{self.process.pid}/task").iterdir() if self.process else []
        try:
            return all(") T " in (thread / "stat").read_text() for thread in threads)
        except (FileNotFoundError, ProcessLookupError):
            return False

    def require_alive(self) -> None:
        if self.process and self.process.poll() is not None:
            last = "\n".join(self.log.read_text(errors="replace").splitlines()[-5:])
            raise Failure(f"{self.name} ended by itself, with status {self.process.returncode}:\n{last}")


def kill(daemons: Iterable[Daemon]) -> None:
    daemons = list(daemons)
    for daemon in daemons:
        daemon.send(signal.SIGKILL)
    for daemon in daemons:
        daemon.wait()


def data_folders(root: Path) -> list[Path]:
    """One for each server. A suite may mount something on them before the cluster is formed."""
    return [root / "data" / host / part for host in HOSTS for part in ("lib", *(f"disk{disk}" for disk in DISKS))]


class Cluster:
    def __init__(self, trial: Trial, network: Network, root: Path, timeout_seconds: int = 60) -> None:
        self.trial, self.network, self.root = trial, network, root
        self.metas: dict[str, Daemon] = {}
        self.blocks: list[Daemon] = []
        self.mounts: dict[str, Daemon] = {}
        self.paths = {client: root / client for client in CLIENTS}
        for folder in (root / "logs", *self.paths.values(), *data_folders(root)):
            folder.mkdir(parents=True, exist_ok=True)
        self.form()
        self.await_servers()
        for client, path in self.paths.items():
            options = f"{trial.mode},bg,timeout={timeout_seconds}"
            self.mounts[client] = self.launch(client, client, "mount", "-f", self.config(client), path, "-o", options)
        self.await_mounts()
        trial.note("the cluster is ready")

    @property
    def servers(self) -> list[Daemon]:
        return [*self.metas.values(), *self.blocks]

    @property
    def daemons(self) -> list[Daemon]:
        return [*self.servers, *self.mounts.values()]

    def config(self, machine: str, name: str = "client") -> Path:
        return self.root / "etc" / machine / f"{name}.toml"

    def form(self) -> None:
        for host in HOSTS:
            data = self.root / "data" / host
            disks = [f"--disk={data}/disk{disk}" for disk in DISKS]
            how = ["join", self.invite("storage")] if self.metas else ["init"]
            self.set_up(host, *how, f"--address={address(host)}", f"--data-dir={data}/lib", *disks)
            self.metas[host] = self.launch(host, host, "meta-server", "--config", self.config(host, "meta"))
            for disk in DISKS:
                config = self.config(host, f"block-{disk}")
                self.blocks.append(self.launch(f"{host}-disk{disk}", host, "block-server", "--config", config))
            self.await_servers()
        for client in CLIENTS:
            self.set_up(client, "join", self.invite("host"), f"--data-dir={self.root / 'data' / client}")

    def set_up(self, machine: str, *arguments: str) -> None:
        flags = ["--no-start", f"--name={machine}", f"--config-dir={self.config(machine).parent}"]
        self.insist(machine, *arguments, *flags)

    def invite(self, role: str) -> str:
        return str(json.loads(self.dfs("invite", role, "--json"))["token"])

    def launch(self, name: str, machine: str, *arguments: object) -> Daemon:
        command = [*self.network.on(machine), str(self.trial.binary), *map(str, arguments)]
        daemon = Daemon(name, machine, command, self.root / "logs" / f"{name}.log")
        daemon.start()
        return daemon

    def dfs(self, *arguments: str) -> str:
        return self.insist(OPERATOR, *arguments, "--config", self.config(HOSTS[0]))

    def insist(self, machine: str, *arguments: object) -> str:
        """A command waits only seconds for a leader, and an overloaded machine can take longer to elect one."""
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            for daemon in self.daemons:
                daemon.require_alive()
            try:
                return run(*self.network.on(machine), self.trial.binary, *arguments)
            except Failure as failure:
                if time.monotonic() > deadline or not any(words in str(failure) for words in NO_LEADER):
                    raise
                self.trial.note(f"dfs {arguments[0]} found no leader")

    def status(self) -> dict[str, Any]:
        """Empty if it fails, as when the leader changes meanwhile."""
        for daemon in self.daemons:
            daemon.require_alive()
        try:
            return dict(json.loads(self.dfs("status", "--json")))
        except Failure:
            return {}

    def await_servers(self) -> Daemon:
        """Returns the leader, once it hears from every server."""
        # The leader counts a server as up for some seconds after its death.
        eventually("every server starts", lambda: all(server.is_ready() for server in self.servers))
        status: dict[str, Any] = {}

        def all_up() -> bool:
            status.update({"metas": [], "blocks": []} | self.status())
            voters = sum(meta["up"] and meta["voter"] for meta in status["metas"])
            return bool(voters + sum(block["up"] for block in status["blocks"]) == len(self.servers))

        try:
            eventually("every server is up", all_up, 0.3)
        except Failure as failure:
            raise Failure(f"{failure}; the last status was {status}") from None
        return self.metas[status["leader"]]

    def await_mounts(self) -> None:
        def serves(client: str) -> bool:
            mount = self.mounts[client]
            mount.require_alive()
            try:
                pid = json.loads(os.getxattr(self.paths[client], "system.dfs.mount"))["pid"]
            except OSError:
                return False
            return bool(mount.process and mount.process.pid == pid)

        eventually("both mounts serve", lambda: all(map(serves, self.mounts)))

    def revive(self) -> None:
        """Starts what was killed, and continues what was stopped."""
        for daemon in self.servers:
            daemon.send(signal.SIGCONT) if daemon.process else daemon.start()
        for mount in self.mounts.values():
            if mount.process:
                mount.send(signal.SIGCONT)
        dead = [mount for mount in self.mounts.values() if not mount.process]
        if dead:
            self.await_servers()
            for mount in dead:
                mount.start()
            self.await_mounts()

    def unmount(self, cleanly: bool = True) -> None:
        for mount in self.mounts.values():
            mount.send(signal.SIGTERM)
            status = mount.wait()
            require(status == 0 or not cleanly, f"the mount {mount.name} ended with status {status}: see {mount.log}")

    def remount(self, cleanly: bool = True) -> None:
        """So that what is read next comes from the servers."""
        self.unmount(cleanly)
        self.revive()

    def fsck(self) -> dict[str, Any]:
        """No suite damages a disk, so even a bad shard that parity covers is one that a server lost."""
        report = dict(json.loads(self.dfs("fsck", "--deep", "--json")))
        require(not report["bad_shards"] and not report["silent_servers"], f"dfs fsck --deep reports {report}")
        return report

    def finish(self) -> str:
        """Checks the cluster, stops it, and describes the check."""
        self.await_servers()
        self.trial.note("fsck")
        report = self.fsck()
        self.unmount()
        kill(self.servers)
        for daemon in self.daemons:
            require(b"panicked at" not in daemon.log.read_bytes(), f"{daemon.name} panicked: see {daemon.log}")
        return f"fsck is clean on {report['inodes']} inodes and {report['stripes']} stripes"
