"""A slow and lossy network in user space, for kernels without netem: one TUN device for each machine."""

import fcntl
import multiprocessing
import os
import random
import select
import socket
import struct
import time
from collections import deque
from contextlib import suppress

from kit import run
from network import MACHINES, Network, address

TUNSETIFF = 0x400454CA
IFF_TUN_WITHOUT_HEADER = 0x1001
MAX_PACKETS_IN_FLIGHT = 10_000


class Relay:
    """Delays and loses packets in each direction between any two machines."""

    def __init__(self, network: Network, delay_seconds: float, loss: float, chance: random.Random) -> None:
        self.delay_seconds, self.loss, self.chance = delay_seconds, loss, chance
        self.devices: dict[bytes, int] = {}
        for machine in MACHINES:
            device, link = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK), f"tun-{machine}"
            fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", link.encode(), IFF_TUN_WITHOUT_HEADER))
            run("ip", "link", "set", link, "txqueuelen", MAX_PACKETS_IN_FLIGHT)
            network.plug(machine, link)
            self.devices[socket.inet_aton(address(machine))] = device
        context = multiprocessing.get_context("fork")
        self.passed, self.lost = context.RawValue("q"), context.RawValue("q")
        self.process = context.Process(target=self.carry)
        self.process.start()

    def carry(self) -> None:
        in_flight: deque[tuple[float, int, bytes]] = deque()
        while True:
            wait = max(0.001, in_flight[0][0] - time.monotonic()) if in_flight else None
            for source in select.select(list(self.devices.values()), [], [], wait)[0]:
                with suppress(BlockingIOError):
                    for _ in range(64):
                        packet = os.read(source, 1 << 16)
                        target = self.devices.get(packet[16:20])
                        if packet[0] >> 4 != 4 or target is None:
                            continue
                        if self.chance.random() < self.loss or len(in_flight) == MAX_PACKETS_IN_FLIGHT:
                            self.lost.value += 1
                        else:
                            in_flight.append((time.monotonic() + self.delay_seconds, target, packet))
            while in_flight and in_flight[0][0] <= time.monotonic():
                os.write(*in_flight.popleft()[1:])
                self.passed.value += 1

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
