"""Waiting for the kernel to announce a change, so that nothing has to poll."""

import contextlib
import socket
from collections.abc import Callable
from typing import Self

import trio

_NETLINK_NETFILTER = 12
_SETTLE_SECONDS = 0.2


def _groups(*numbers: int) -> int:
    return sum(1 << number - 1 for number in numbers)


# RTNLGRP_*: link; then addresses, routes, rules and per-interface settings for IPv4 and IPv6.
LINKS = (socket.NETLINK_ROUTE, _groups(1))
NETWORK = (socket.NETLINK_ROUTE, _groups(1, 5, 7, 8, 9, 11, 19, 24, 25))
FIREWALL = (_NETLINK_NETFILTER, _groups(7))


class Doorbell:
    """A netlink subscription whose messages are thrown away: the listener looks for itself."""

    def __init__(self, subject: tuple[int, int]) -> None:
        protocol, groups = subject
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
        self._socket.bind((0, groups))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._socket.close()

    async def wait(self) -> None:
        await trio.lowlevel.wait_readable(self._socket)
        with contextlib.suppress(OSError):  # drained, or ENOBUFS: either way, something changed
            for _ in range(1024):
                self._socket.recv(1)


async def watch_host(
    disturbed: Callable[[], None], *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED
) -> None:
    """Call at each change to links, routes or nftables, but not for each of a burst."""

    async def watch(doorbell: Doorbell) -> None:
        while True:
            await doorbell.wait()
            disturbed()
            await trio.sleep(_SETTLE_SECONDS)

    with Doorbell(NETWORK) as network, Doorbell(FIREWALL) as firewall:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(watch, network)
            nursery.start_soon(watch, firewall)
            task_status.started()
