"""A network namespace for each machine. They reach one another and nothing else."""

from collections.abc import Iterable
from pathlib import Path

from kit import run

HOSTS = ("h1", "h2", "h3")
CLIENTS = ("a", "b")
# Where the suites run `dfs status` and the like. It is never cut off.
OPERATOR = "operator"
MACHINES = (*HOSTS, *CLIENTS, OPERATOR)

# A sender and a receiver.
Direction = tuple[str, str]


def address(machine: str) -> str:
    return f"192.0.2.{MACHINES.index(machine) + 1}"


class Network:
    """The machines have no links until `bridge` or a relay gives them one."""

    def __init__(self, folder: Path, mtu: int = 1500) -> None:
        self.folder = folder
        self.mtu = mtu
        self.filtered: set[str] = set()
        folder.mkdir(parents=True)
        for machine in MACHINES:
            (folder / machine).touch()
            run("unshare", f"--net={folder / machine}", "ip", "link", "set", "lo", "up")

    def on(self, machine: str) -> list[str]:
        """What to put before a command to run it there."""
        return ["nsenter", f"--net={self.folder / machine}"]

    def plug(self, machine: str, link: str) -> None:
        run("ip", "link", "set", link, "netns", self.folder / machine)
        steps = f"address add {address(machine)}/24 dev {link}\nlink set {link} mtu {self.mtu} up\n"
        run(*self.on(machine), "ip", "-batch", "-", stdin=steps)

    def bridge(self) -> "Network":
        run("ip", "link", "add", "switch", "up", "type", "bridge")
        for machine in MACHINES:
            port, link = f"to-{machine}", f"of-{machine}"
            run("ip", "link", "add", port, "mtu", self.mtu, "master", "switch", "up", "type", "veth", "peer", link)
            self.plug(machine, link)
        return self

    def cut(self, directions: Iterable[Direction]) -> None:
        """Packets are dropped where they arrive, so that the sender gets no error."""
        for sender, receiver in directions:
            rules = f"""add table ip faults
                add chain ip faults input {{ type filter hook input priority 0; }}
                add rule ip faults input ip saddr {address(sender)} drop
            """
            run(*self.on(receiver), "nft", "-f", "-", stdin=rules)
            self.filtered.add(receiver)

    def mend(self) -> None:
        while self.filtered:
            run(*self.on(self.filtered.pop()), "nft", "delete", "table", "ip", "faults")
