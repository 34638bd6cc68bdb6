"""The faults that the nemesis deals. Healing undoes them all at once."""

import random
import signal
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from cluster import Cluster, Daemon, kill
from network import CLIENTS, HOSTS


@dataclass
class Scene:
    cluster: Cluster
    leader: Daemon
    chance: random.Random

    def follower(self) -> Daemon:
        return self.chance.choice([meta for meta in self.cluster.metas.values() if meta is not self.leader])

    def mount(self) -> Daemon:
        return self.cluster.mounts[self.chance.choice(CLIENTS)]

    def host(self) -> list[Daemon]:
        host = self.chance.choice(HOSTS)
        return [server for server in self.cluster.servers if server.machine == host]


Victims = Callable[[Scene], list[Daemon]]
# Strikes, and says what it did.
Injury = Callable[[Scene], str]

PROCESSES: list[Victims] = [
    lambda scene: [scene.leader],
    lambda scene: [scene.follower()],
    lambda scene: [scene.leader, scene.follower()],
    lambda scene: scene.chance.sample(scene.cluster.blocks, scene.chance.randint(1, 4)),
    lambda scene: scene.host(),
    lambda scene: scene.cluster.servers,
    lambda scene: [scene.mount()],
    lambda scene: [scene.mount(), scene.leader],
]
# Their machines go on one side of a partition.
SIDES: list[Victims] = [
    lambda scene: [scene.leader],
    lambda scene: [scene.follower()],
    lambda scene: [scene.mount()],
    lambda scene: [scene.leader, scene.mount()],
]
PAIRS: list[Victims] = [
    lambda scene: [scene.leader, scene.follower()],
    lambda scene: [scene.leader, scene.mount()],
]


def names(daemons: list[Daemon]) -> str:
    return ", ".join(daemon.name for daemon in daemons)


def crash(choose: Victims, scene: Scene) -> str:
    kill(victims := choose(scene))
    return f"kill -9 {names(victims)}"


def pause(choose: Victims, scene: Scene) -> str:
    for victim in (victims := choose(scene)):
        victim.send(signal.SIGSTOP)
    return f"SIGSTOP {names(victims)}"


def partition(choose: Victims, ways: tuple[str, ...], scene: Scene) -> str:
    side = [daemon.machine for daemon in choose(scene)]
    outward = [(inside, outside) for inside in side for outside in (*HOSTS, *CLIENTS) if outside not in side]
    for way in ways:
        scene.cluster.network.cut(outward if way == "from" else [(outside, inside) for inside, outside in outward])
    return f"drop packets {' and '.join(ways)} the side of {', '.join(side)}"


def sever(choose: Victims, scene: Scene) -> str:
    one, other = (daemon.machine for daemon in choose(scene))
    scene.cluster.network.cut([(one, other), (other, one)])
    return f"drop packets between {one} and {other} only"


def deal(chance: random.Random) -> Iterator[Injury]:
    """The three kinds take turns, so that a short run has each; within a kind, all come up before any repeats."""
    partitions: list[Injury] = [partial(sever, pair) for pair in PAIRS]
    partitions += [partial(partition, side, ways) for side in SIDES for ways in (("from", "to"), ("from",), ("to",))]
    kinds: list[list[Injury]] = [[partial(how, victims) for victims in PROCESSES] for how in (crash, pause)]
    kinds.append(partitions)
    decks: list[list[Injury]] = [[] for _ in kinds]
    while True:
        for kind, deck in zip(kinds, decks, strict=True):
            if not deck:
                deck.extend(chance.sample(kind, len(kind)))
            yield deck.pop()
