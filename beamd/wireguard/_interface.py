"""A device joined to a TUN interface and UDP sockets, and run under Trio."""

import logging
import os
from collections.abc import Callable
from typing import Self

import trio

from beamd.host._changes import LINKS, Doorbell
from beamd.host._tun import Tun
from beamd.native import _engine
from beamd.wireguard._constants import DEFAULT_MTU
from beamd.wireguard._device import Device
from beamd.wireguard._loop import now, probe_loop, run_loop
from beamd.wireguard._sockets import UdpSockets

_log = logging.getLogger(__name__)

_REFUSALS = {
    _engine.NOTICE_TUN_OFFLOAD_REFUSED: "the kernel refused joined packets (%s); writing them singly",
    _engine.NOTICE_UDP_OFFLOAD_REFUSED: "a path refused UDP segmentation (%s); sending its packets singly",
}


class Interface:
    """After changing `device`, call `wake` so that its timers are looked at again."""

    def __init__(self, name: str, *, offload: bool, mtu: int = DEFAULT_MTU) -> None:
        self.name = name
        self.fwmark = 0
        self.on_lost: Callable[[], None] = lambda: None
        """Called when someone deletes the interface."""
        self._offload = offload
        self._tun = Tun(name, mtu=mtu, offload=offload)
        self._sockets: UdpSockets | None = None
        self._sleep = trio.CancelScope()
        self._logged: set[int] = set()
        self.device = Device(offload=offload)
        self.device.engine.set_tun(self._tun.descriptor)
        self.device.engine.set_mtu(mtu)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.device.engine.set_tun(-1)
        self.device.engine.set_sockets(-1, -1)
        self._tun.close()
        if self._sockets:
            self._sockets.close()

    @property
    def port(self) -> int:
        return self._sockets.port if self._sockets else 0

    def listen(self, port: int) -> None:
        """Move to `port`; 0 picks one. On OSError the old port is still in use."""
        if port and port == self.port:
            return
        new = UdpSockets(port, offload=self._offload)
        try:
            if self.fwmark:
                new.set_fwmark(self.fwmark)
            self.device.engine.set_sockets(*new.descriptors)
        except OSError:
            self.device.engine.set_sockets(-1, -1)
            if self._sockets:
                self.device.engine.set_sockets(*self._sockets.descriptors)
            new.close()
            raise
        old, self._sockets = self._sockets, new
        if old:
            old.close()

    def set_fwmark(self, mark: int) -> None:
        if mark == self.fwmark:
            return
        if self._sockets:
            self._sockets.set_fwmark(mark)
        self.fwmark = mark
        for peer in self.device.peers.values():  # the mark may select other routes
            self.device.engine.unpin_source(peer.id)

    def ensure_tun(self, mtu: int) -> None:
        """Create the interface again if it was deleted, or taken to another namespace."""
        state = self._tun.state()
        if state is None or state.mtu is None:
            old, self._tun = self._tun, Tun(self.name, mtu=mtu, offload=self._offload)
            self.device.engine.set_tun(self._tun.descriptor)
            old.close()

    def wake(self) -> None:
        self._sleep.cancel()

    def wake_for_timers(self) -> None:
        """The same, at no cost when no timer has come due."""
        if self.device.protocol.next_deadline <= now():
            self.wake()

    async def probe(self) -> None:
        """Return once the packet loop has shown that it is turning."""
        await probe_loop(self.device.engine)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._follow_link)
            await run_loop(self.device.engine, "packets", self._decide)

    async def _follow_link(self) -> None:
        with Doorbell(LINKS) as doorbell:
            while True:
                self._read_link()
                self.wake()
                await doorbell.wait()

    def _read_link(self) -> None:
        if state := self._tun.state():
            if state.mtu:
                self.device.engine.set_mtu(state.mtu)
            self.device.set_link_up(state.up, now())
        else:
            self.on_lost()

    async def _decide(self) -> None:
        protocol = self.device.protocol
        while True:
            with trio.move_on_after(max(0, protocol.next_deadline - now())) as self._sleep:
                await trio.lowlevel.wait_readable(self.device.engine)
            if not protocol.link_up:
                self._read_link()  # packets can arrive before the news that the link is up
            try:
                for notice, error in protocol.handle_events(now()):
                    self._report(notice, error)
                protocol.run_timers(now())
            except Exception:
                _log.exception("%s: a handshake or timer failed", self.name)

    def _report(self, notice: int, error: int) -> None:
        if notice == _engine.NOTICE_TUN_LOST:
            self.on_lost()
        elif notice not in self._logged:
            self._logged.add(notice)
            _log.warning("%s: %s", self.name, _REFUSALS[notice] % os.strerror(error))
