"""The exits and forwarders, the box's own among them: what each offers, and the orders that it gets."""

import contextlib
import logging
import socket
import time
from collections import defaultdict
from collections.abc import Iterable

import trio

from beamd._errors import BeamError
from beamd._settings._schema import Settings
from beamd.coordinator._cohorts._minting import chain_order
from beamd.coordinator._cohorts._model import Admission, Node, Site
from beamd.coordinator._public_host import find_public_host
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._relay_pool import RelayPool
from beamd.relay._exit import Exit
from beamd.wire._addresses import Address, join_host_port, parse_network, plain_address
from beamd.wire._leases import EXIT, FORWARDER, Orders, RelayRegistration

_log = logging.getLogger(__name__)

_LOOKUP_SECONDS = 300


def _public_addresses(settings: Settings) -> list[Address]:
    """Blocks. IPv4 first."""
    with contextlib.suppress(OSError, BeamError):
        if host := find_public_host(settings):
            found = socket.getaddrinfo(host, None, type=socket.SOCK_DGRAM)
            return [plain_address(str(each[4][0])) for each in sorted(found)]
    return []


def _site(registration: RelayRegistration, *, is_exit: bool, own: bool = False) -> Site:
    endpoint, offer = registration.endpoints[0], registration.exit if is_exit else None
    return Site(
        join_host_port(endpoint.ip, endpoint.port),
        registration.region,
        registration.capacity.max_sessions,
        offer,
        own,
    )


class Nodes:
    def __init__(self, reconciler: Reconciler, satellites: RelayPool, own_id: str) -> None:
        self.own: Exit | None = None
        self.own_id, self.satellites, self._reconciler = own_id, satellites, reconciler
        self._failure: str | None = None
        self._addresses: list[Address] = []
        self._reloaded = trio.Event()

    @property
    def problem(self) -> str | None:
        return self._failure or (self.own.problem if self.own else None)

    async def open(self, cleanup: contextlib.ExitStack) -> None:
        """A taken port or subnet costs the box its exit, and nothing else."""
        if (settings := self._reconciler.settings).exit.enabled:
            try:
                self.own = cleanup.enter_context(
                    Exit(settings, self.own_id, time.time, wireguard_port=self._reconciler.box.port)
                )
            except BeamError as error:
                self._failure = str(error)
                _log.warning("%s", error)
            await self._look_up()

    async def _look_up(self) -> None:
        """BiBEAM's endpoints are never names."""
        if self.own:
            settings = self._reconciler.settings
            found = await trio.to_thread.run_sync(_public_addresses, settings, abandon_on_cancel=True)
            self._addresses = found or self._addresses
            self._failure = None if self._addresses else "the exit has no address; correct server.public_host"
            self.close_the_network()

    def close_the_network(self) -> None:
        """The mesh and the LANs that it reaches need not be in private ranges."""
        if self.own:
            reconciler, public = self._reconciler, (parse_network(str(each)) for each in self._addresses)
            lans = reconciler.settings.wireguard.lan_networks
            self.own.close_to_seats((*reconciler.box.subnets, *reconciler.access.routed, *lans, *public))

    def configure(self) -> None:
        if self.own:
            self.own.configure(self._reconciler.settings)
            self._reloaded.set()

    async def run(self) -> None:
        if self.own:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self.own.run)
                while True:
                    with trio.move_on_after(_LOOKUP_SECONDS if self._addresses else 10):
                        await self._reloaded.wait()
                    self._reloaded = trio.Event()
                    await self._look_up()

    def sites(self) -> dict[str, Site]:
        """Of the healthy ones."""
        sites = {
            each.id: _site(each.registration, is_exit=each.role == EXIT)
            for each in self.satellites.with_role(EXIT, FORWARDER)
            if each.obey
            and self.satellites.is_healthy(each)
            and (each.role == FORWARDER or each.registration.exit)
        }
        if self.own and self._addresses and self.own.is_carrying:
            sites[self.own_id] = _site(self.own.describe(str(self._addresses[0])), is_exit=True, own=True)
        return sites

    def order(self, relay_id: str, orders: Orders) -> None:
        if relay_id == self.own_id:
            if self.own:
                self.own.obey(orders)
        elif (satellite := self.satellites.relays.get(relay_id)) and satellite.obey:
            satellite.obey(orders)

    def announce(
        self, made: Iterable[Admission], revoked: Iterable[Admission], only: Node | None = None
    ) -> None:
        """An exit is told of no admission: a seat shows it the token."""
        orders = defaultdict[Node, Orders](Orders)
        for admission in made:
            for place, node in enumerate(admission.forwarders):
                orders[node].chains[admission.chain_id or ""] = chain_order(admission, place)
        for admission in revoked:
            orders[admission.cohort.exit].unseated.append(admission.serial)
            for node in admission.forwarders:
                orders[node].chains[admission.chain_id or ""] = None
        for node, each in orders.items():
            if only in (None, node):
                self.order(node.relay_id, each)
