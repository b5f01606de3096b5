"""A wire that loses, repeats and reorders frames, made of two TAP devices."""

import contextlib
import fcntl
import heapq
import os
import random
import select
import struct
import threading
import time
from collections import Counter

from tests.lab.network import ROUTER4

TUNSETIFF, TAP_WITHOUT_HEADER = 0x400454CA, 0x1002


class BadWire:
    """It takes the place of a client's link to the router."""

    def __init__(self, network, client, *, lost, repeated, delayed):
        self._odds, self._stop, self.counts = (lost, repeated, delayed), threading.Event(), Counter()
        self._ends = [self._tap(host) for host in (client.host, network.router)]
        network.router.run("ip link set bad up master switch")
        client.host.run("ip link delete eth0")
        client.host.add_addresses("bad", f"{client.outer}/24")
        client.host.run(f"ip route add default via {ROUTER4}")
        self._thread = threading.Thread(target=self._carry)

    @staticmethod
    def _tap(host):
        with host.entered():
            tap = os.open("/dev/net/tun", os.O_RDWR)
            fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", b"bad", TAP_WITHOUT_HEADER))
        return tap

    def _carry(self):
        randomly, waiting = random.Random(10), []
        while not self._stop.is_set():
            pause = max(0, waiting[0][0] - time.monotonic()) if waiting else 0.2
            for end in select.select(self._ends, [], [], pause)[0]:
                frame, other = os.read(end, 2048), sum(self._ends) - end
                lost, repeated, delayed = (randomly.random() < each for each in self._odds)
                self.counts.update(lost=lost, repeated=repeated, delayed=delayed)
                for _ in range(0 if lost else 1 + repeated):
                    heapq.heappush(
                        waiting, (time.monotonic() + delayed * randomly.uniform(0, 0.02), other, frame)
                    )
            while waiting and waiting[0][0] <= time.monotonic():
                with contextlib.suppress(OSError):
                    os.write(*heapq.heappop(waiting)[1:])

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        for end in self._ends:
            os.close(end)
