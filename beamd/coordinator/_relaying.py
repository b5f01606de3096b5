"""The parts that connect devices to each other, wired together."""

import contextlib
import logging
import time
from collections.abc import Callable

import trio

from beamd._errors import BeamError
from beamd.coordinator import _leasing
from beamd.coordinator._matchmaker import Matchmaker
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._relay_admin import RelayAdmin, own_relay_id
from beamd.coordinator._relay_pool import Relay, RelayPool
from beamd.coordinator._switchboard import Switchboard
from beamd.identity._keyring import LEASE, Keyring
from beamd.relay._udp_relay import UdpRelay
from beamd.store._database import Store
from beamd.wire._addresses import join_host_port
from beamd.wire._leases import RELAY
from beamd.wire._sbrp_api import derive_sbrp_seed

_log = logging.getLogger(__name__)


class Relaying:
    def __init__(self, store: Store, reconciler: Reconciler, keyring: Keyring, root_seed: bytes) -> None:
        self.udp: UdpRelay | None = None
        self.problem: str | None = None
        self.authority = ""
        """The HOST:PORT at which others reach the box's HTTPS."""
        self._reconciler, self._keyring, self.own_id = reconciler, keyring, own_relay_id(root_seed)
        self.on_satellites_change: Callable[[], None] = lambda: None
        self._lease_keys: list[str] = []
        self.pool = RelayPool()
        self.matchmaker = Matchmaker(reconciler, keyring, self.pool)
        self.relays = RelayAdmin(store, keyring, self.pool, self.own_id, self.relays_changed)
        self.switchboard = Switchboard(store, reconciler, keyring, derive_sbrp_seed(root_seed))
        self.dismissals: dict[Relay, trio.CancelScope] = {}
        """For each relay that follows orders, the scope that ends its socket."""
        reconciler.on_access_change += self.matchmaker.review_access, self.switchboard.review_access
        reconciler.tunnels.on_news.append(self.matchmaker.device_moved)

    async def open(self, cleanup: contextlib.ExitStack, public_host: str | None) -> None:
        """A taken port costs the box its UDP relay, and nothing else."""
        settings = self._reconciler.settings
        try:
            if settings.relay.enabled:
                self.udp = cleanup.enter_context(UdpRelay(settings, self.own_id, time.time))
        except BeamError as error:
            self.problem = str(error)
            _log.warning("%s", error)
        self.configure(public_host)
        await self.relays.match_database()
        await self.switchboard.listeners.load()

    def configure(self, public_host: str | None) -> None:
        """Call at start, and after a reload."""
        settings, host = self._reconciler.settings, public_host or "localhost"
        self.authority = join_host_port(host, settings.server.dialled_port)
        self.switchboard.issuer = f"https://{self.authority}"
        if self.udp:
            self.udp.configure(settings)
            own = self.relays.enter_own(settings.relay, host)
            own.obey = self.udp.gate.obey
            _leasing.brief(self._keyring, own)

    def keys_changed(self) -> None:
        if self._lease_keys != (keys := [key.id for key in self._keyring.usable(LEASE)]):
            self._lease_keys = keys
            for relay in self.pool.with_role(RELAY):
                _leasing.brief(self._keyring, relay)

    def relays_changed(self) -> None:
        self.matchmaker.review_relays()
        self.on_satellites_change()
        for relay, scope in self.dismissals.items():
            if relay.banned or self.pool.relays.get(relay.id) is not relay:
                scope.cancel()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.matchmaker.run)
            nursery.start_soon(self.switchboard.run)
            if self.udp:
                nursery.start_soon(self.udp.run)
