"""The services behind both the admin socket and the HTTP routes, and their timed upkeep."""

import logging
import math
import time

import trio

from beamd._errors import BeamError
from beamd.coordinator._ban_admin import BanAdmin
from beamd.coordinator._certificates import Certificates
from beamd.coordinator._cohorts._nodes import Nodes
from beamd.coordinator._cohorts._registry import Registry
from beamd.coordinator._cohorts._service import Cohorts
from beamd.coordinator._device_admin import DeviceAdmin
from beamd.coordinator._epochs import Epochs
from beamd.coordinator._gate_admin import GateAdmin
from beamd.coordinator._invite_admin import InviteAdmin
from beamd.coordinator._joining import Joining
from beamd.coordinator._member_admin import MemberAdmin
from beamd.coordinator._portal import Portal
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._relaying import Relaying
from beamd.coordinator._route_admin import RouteAdmin
from beamd.coordinator._signing_in import SigningIn
from beamd.coordinator._traffic import Traffic
from beamd.coordinator._user_admin import UserAdmin
from beamd.identity._audit import Sightings
from beamd.identity._certificate import Tls
from beamd.identity._invites import count_open
from beamd.identity._keyring import SESSION, TOKEN_PURPOSES, Keyring
from beamd.identity._limits import Limits, Lockout
from beamd.identity._secrets import Credentials, Secrets
from beamd.identity._sessions import Sessions, forget_old_revocations
from beamd.store._database import Store
from beamd.tokens._office import Office
from beamd.wire._base64 import encode_bytes
from beamd.wire._sbrp_api import derive_sbrp_seed
from beamd.wire._signing import verify_key_of
from beamd.wire._trust import PublishedKey, PublishedKeys, SignedTrust, Trust
from beamd.wire._wavry import Stats

_log = logging.getLogger(__name__)

_LONGEST_SLEEP = 60  # the wall clock may be stepped meanwhile


class Services:
    """Making one reads secrets from disk."""

    def __init__(
        self, store: Store, files: Secrets, reconciler: Reconciler, own_tls: Tls, root_seed: bytes
    ) -> None:
        self.store, self.files, self.reconciler = store, files, reconciler
        self._root_seed = root_seed
        self.certificates = Certificates(own_tls, files, lambda: reconciler.settings)
        self._root_key = verify_key_of(self._root_seed)
        self._started = trio.current_time()
        self._sleep = trio.Event()
        self.credentials = Credentials(reconciler.settings.server, files)
        self.limits, self.lockout, self.sightings = Limits(), Lockout(), Sightings(store)
        self.keyring = Keyring(store, files)
        self.sessions = Sessions(store, self.keyring, lambda: self.credentials.admin_tag)
        self.joining = Joining(store, files, self.keyring, reconciler, self.sightings)
        self.devices = DeviceAdmin(store, files, reconciler)
        self.members = MemberAdmin(store, reconciler)
        self.routes = RouteAdmin(store, reconciler)
        self.invites = InviteAdmin(store, files, self.keyring, reconciler, self._root_key)
        self.bans = BanAdmin(store, reconciler, self._bans_changed)
        self.epochs = Epochs(store, reconciler)
        self.gates = GateAdmin(store, files, reconciler, self.epochs.scoreboard)
        self.tokens = Office(
            store,
            files,
            self.keyring,
            self._root_key,
            lambda: reconciler.settings,
            lambda: reconciler.policy.labels,
        )
        self.users = UserAdmin(store, files, self.keyring, reconciler, self.invites, self.bans)
        self.relaying = Relaying(store, reconciler, self.keyring, root_seed)
        self.cohorts = Cohorts(
            store,
            reconciler,
            self.keyring,
            Registry(self.keyring, reconciler, self.joining, self.tokens.verifier, self._root_key),
            Nodes(reconciler, self.relaying.pool, self.relaying.own_id),
        )
        self.signing_in = SigningIn(store, lambda: reconciler.settings, lambda: self.credentials.admin_tag)
        self.portal = Portal(store, self.keyring, reconciler, self.devices)
        self.traffic = Traffic(reconciler, self.relaying, self.cohorts.nodes)
        self.relaying.on_satellites_change = self.cohorts.review_nodes
        reconciler.maps.box_sbrp_key = encode_bytes(verify_key_of(derive_sbrp_seed(root_seed)))

    @property
    def uptime(self) -> float:
        return trio.current_time() - self._started

    def signed_trust(self, nonce: bytes) -> SignedTrust:
        server = self.reconciler.settings.server
        trust = Trust(
            self.certificates.current.certificate,
            server.public_host if server.public_certificate else None,
            int(time.time()),
        )
        return SignedTrust.of(trust, self._root_seed, nonce)

    def published_keys(self) -> PublishedKeys:
        keys = [
            PublishedKey(
                key.id, key.purpose, key.public_key, key.report.status, key.created_at, key.retires_at
            )
            for key in self.keyring.usable()
            if key.public_key and key.purpose not in TOKEN_PURPOSES
        ]
        return PublishedKeys(encode_bytes(self._root_key), keys)

    async def stats(self) -> Stats:
        users, members, bans, invites = await self.store.read(
            lambda db: [
                db.table("identity").count - db.table("satellite").count,
                *(db.table(name).count for name in ("member", "ban")),
                count_open(db, time.time()),
            ]
        )
        devices = self.reconciler.devices.values()
        online = sum(map(self.reconciler.tunnels.is_online, devices))
        relaying = self.relaying
        return Stats(
            users=users,
            members=members,
            devices=len(devices),
            devices_online=online,
            connected=len(self.reconciler.feeds),
            open_invites=invites,
            bans=bans,
            uptime_secs=int(self.uptime),
            relays=relaying.pool.count_healthy(),
            sessions=len(relaying.matchmaker.meetings),
            sbrp_connections=relaying.switchboard.connections,
        )

    async def _bans_changed(self) -> None:
        self.upkeep_soon()
        await self.relaying.relays.match_database()

    def upkeep_soon(self) -> None:
        """Call after a change to keys or bans."""
        self.reconciler.feeds.end_unless_signed_by({key.id for key in self.keyring.usable(SESSION)})
        self.relaying.keys_changed()
        self.cohorts.keys_changed()
        self.tokens.nullifiers.prune_soon()
        self._sleep.set()

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.sightings.run)
            nursery.start_soon(self.relaying.run)
            nursery.start_soon(self.cohorts.run)
            nursery.start_soon(self.certificates.run)
            nursery.start_soon(self.traffic.run)
            nursery.start_soon(self.tokens.issuers.run)
            nursery.start_soon(self.tokens.nullifiers.run)
            nursery.start_soon(self._keep_up)

    async def _keep_up(self) -> None:
        swept, failure = -math.inf, None
        while True:
            self._sleep, due = trio.Event(), time.time() + 5
            try:
                if self.keyring.next_due <= time.time():
                    await self.keyring.maintain()
                    self.upkeep_soon()
                soonest = min(await self.bans.lift_expired(), self.keyring.next_due)
                if self.uptime - swept > 3600:
                    await self.store.write(lambda db: forget_old_revocations(db, time.time()))
                    swept = self.uptime
                due, failure = soonest, None
            except BeamError as error:
                if str(error) != failure:
                    _log.warning("keys and bans cannot expire: %s", error)
                failure = str(error)
            with trio.move_on_after(min(max(due - time.time(), 0.05), _LONGEST_SLEEP)):
                await self._sleep.wait()
