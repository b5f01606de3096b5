"""Subnets behind devices: a device's offers, and the admin's approval."""

import logging

import trio
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.coordinator._box import find_collision
from beamd.coordinator._reconciler import Reconciler
from beamd.host._links import claimed_networks
from beamd.identity import _routes
from beamd.identity._audit import ADMIN, record, record_routine
from beamd.identity._devices import find_device
from beamd.identity._identities import Identity, require_identity
from beamd.store._database import Store
from beamd.wire._addresses import Network, overlap, parse_network, parse_route
from beamd.wire._network import Wishes
from beamd.wire._reports import RouteReport

_log = logging.getLogger(__name__)


def _find(db: Database, typed_name: str) -> tuple[int, str, bool]:
    """A device's id, its name, and whether it runs `beam`."""
    device_id = find_device(db, typed_name)
    can_offer = bool(db.table("identity").count_where("device_id = ?", [device_id]))
    return device_id, db.table("device").get(device_id)["name"], can_offer


class RouteAdmin:
    def __init__(self, store: Store, reconciler: Reconciler) -> None:
        self._store, self._reconciler = store, reconciler

    def _routable(self, typed: str) -> Network:
        network = parse_route(typed)
        for subnet in self._reconciler.box.subnets:
            if overlap(network, subnet):
                raise RefusedError(f"{network} overlaps the devices' own network {subnet}; name another")
        return network

    async def list_all(self) -> list[RouteReport]:
        return await self._store.read(_routes.read_routes)

    async def _applied(self, device_id: int, name: str, network: Network) -> RouteReport:
        self._reconciler.device_changed(device_id)
        await self._reconciler.enforce("the route's change")
        found = (
            each for each in await self.list_all() if (each.device, each.network) == (name, str(network))
        )
        return next(found, RouteReport(name, str(network), offered=False, approved=False))

    async def approve(self, typed_name: str, typed_network: str) -> RouteReport:
        network, wireguard = self._routable(typed_network), self._reconciler.settings.wireguard
        routes = await trio.to_thread.run_sync(lambda: claimed_networks(ignoring=wireguard.interface))
        if collision := find_collision([network], routes):
            raise RefusedError(
                f"{collision}; if the box is on that LAN, name it in wireguard.lan_networks instead"
            )

        def approve(db: Database) -> tuple[int, str]:
            device_id, name, can_offer = _find(db, typed_name)
            _routes.approve_route(db, device_id, network, can_offer=can_offer)
            record(db, "route_approved", ADMIN, name, str(network))
            return device_id, name

        return await self._applied(*await self._store.write(approve), network)

    async def revoke(self, typed_name: str, typed_network: str) -> RouteReport:
        try:
            network = parse_network(
                typed_network.strip()
            )  # an imported route may be one that is refused today
        except ValueError:
            network = parse_route(typed_network)

        def revoke(db: Database) -> tuple[int, str]:
            device_id, name, can_offer = _find(db, typed_name)
            _routes.revoke_route(db, device_id, network, can_offer=can_offer)
            record(db, "route_revoked", ADMIN, name, str(network))
            return device_id, name

        return await self._applied(*await self._store.write(revoke), network)

    async def take_wishes(self, caller: Identity, wishes: Wishes) -> Wishes:
        """A machine repeats its wishes at each connection, so those that change nothing write nothing."""
        offers, device_id = set(map(self._routable, wishes.routes)), caller.device_id
        assert device_id

        def differ(db: Database) -> bool:
            require_identity(db, caller.wavry_id)
            stored = bool(db.table("device").get(device_id)["full_tunnel"]), _routes.offers_of(db, device_id)
            return stored != (wishes.full_tunnel, offers)

        def save(db: Database) -> set[Network]:
            require_identity(db, caller.wavry_id)
            new = offers - _routes.offers_of(db, device_id)
            db.execute("UPDATE device SET full_tunnel = ? WHERE id = ?", [wishes.full_tunnel, device_id])
            _routes.set_offers(db, device_id, offers)
            if new:
                record_routine(
                    db, "route_offered", caller.label, caller.device_name or "", " ".join(map(str, new))
                )
            return new

        if await self._store.read(differ):
            if new := await self._store.write(save):
                _log.info(
                    "%s offers %s; see `beamd route list`", caller.device_name, ", ".join(map(str, new))
                )
            self._reconciler.device_changed(device_id)
            await self._reconciler.settle()
        return Wishes(wishes.full_tunnel, tuple(sorted(map(str, offers))))
