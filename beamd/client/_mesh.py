"""Runs the tasks that look after peers' paths, and hands each the news that concerns it."""

import math

import trio

from beamd._errors import BeamError
from beamd.client._candidates import own_endpoints
from beamd.client._pair_keys import PairKeys
from beamd.client._path_reports import PathReports
from beamd.client._peering import Peering
from beamd.client._piping import Answerer
from beamd.client._roster import Roster
from beamd.client._state import Keys
from beamd.client._surroundings import Surroundings
from beamd.native import _engine
from beamd.wire._addresses import InterfaceAddress
from beamd.wire._leases import ENDPOINTS_PATH, Endpoints, Offer
from beamd.wire._relay_datagrams import Datagram
from beamd.wire._sbrp_api import TUNNEL, daemon_id_of, derive_sbrp_seed
from beamd.wireguard._loop import now
from beamd.wireguard._path import Path

_RETRY_SECONDS = 5


class Mesh:
    def __init__(self, around: Surroundings, name: str, keys: Keys) -> None:
        self._to_start, self._starting = trio.open_memory_channel[Peering](math.inf)  # one per peer at most
        self.roster = Roster(around, keys.wireguard, self._to_start.send_nowait)
        self.pair_keys = PairKeys(around, self.roster)
        self._reports = PathReports(around, self.roster)
        self._around, self._interface, self._device = around, around.interface, around.interface.device
        self._answerer = Answerer(
            around, daemon_id_of(name, TUNNEL), derive_sbrp_seed(keys.identity), self._pipe_closed
        )
        self._unadvertised = trio.Event()
        self._device.engine.hear(_engine.HEAR_WIREGUARD | _engine.HEAR_PROBES | _engine.HEAR_RELAY)
        self._device.protocol.on_lease_message = self._take_lease_message

    def _pipe_closed(self, path: Path) -> None:
        for peering in self.roster.awake:
            if peering.course.route(path):
                peering.course.remove(path)
                peering.nudge()

    def _take_lease_message(self, message: bytes, sender: Path, at: float) -> None:
        datagram = Datagram.parse(message)
        for broker in filter(None, (peering.broker for peering in self.roster.awake)):
            if broker.leg and broker.leg.session == datagram.session:
                broker.take_datagram(datagram, sender)

    def take_notice(self, offers: list[Offer], *, is_called: bool) -> None:
        for offer in offers:
            if offer.tunnel and (peering := self.roster.machine(offer.peer_id)):
                peering.take_offer(offer)
        if is_called and self.roster.to_box:
            self._answerer.called()

    def greet(self) -> None:
        """The box may have lost our session and our endpoints, or we our address."""
        if (box := self.roster.box) and self._device.has(box):
            self._device.engine.unpin_source(box.id)
            self._device.initiate(box, now())
            self._interface.wake()
        self._unadvertised.set()
        self._reports.tell_again()
        for peering in self.roster.awake:
            peering.hurry()

    def set_addresses(self, addresses: list[InterfaceAddress]) -> None:
        if addresses != self._around.addresses:
            self._around.addresses = addresses
            self._unadvertised.set()

    def moved(self) -> None:
        self._answerer.redial()
        for peering in self.roster.awake:
            peering.moved()
        self.greet()

    async def _advertise(self) -> None:
        while True:
            await self._unadvertised.wait()
            self._unadvertised = trio.Event()
            endpoints = Endpoints(own_endpoints(self._around.addresses, self._interface.port))
            try:
                if self.roster.to_box and self._around.is_box_reachable:
                    await self._around.session.call("PUT", ENDPOINTS_PATH, endpoints, Endpoints)
            except BeamError:
                await trio.sleep(_RETRY_SECONDS)
                self._unadvertised.set()

    async def _attend(self, peering: Peering) -> None:
        self.roster.awake.add(peering)
        self.pair_keys.review()
        self._reports.stir()
        try:
            await peering.run()
        finally:
            if not peering.is_awake:
                self.roster.awake.discard(peering)
                self.pair_keys.forget(peering)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._answerer.run)
            nursery.start_soon(self._advertise)
            nursery.start_soon(self.pair_keys.run)
            nursery.start_soon(self._reports.run)
            async for peering in self._starting:
                nursery.start_soon(self._attend, peering)
