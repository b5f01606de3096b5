"""Runs the pool: answers matches, has tokens signed in batches, and pushes events."""

import contextlib
import math
import time
from collections.abc import Collection, Iterator

import msgspec
import trio

from beamd._errors import RefusedError
from beamd._mailbox import Mailbox
from beamd.coordinator._cohorts import _reporting
from beamd.coordinator._cohorts._minting import as_time, mint
from beamd.coordinator._cohorts._model import Admission, Peer, Registration, Wish
from beamd.coordinator._cohorts._nodes import Nodes
from beamd.coordinator._cohorts._pool import MAX_PEERS, Pool
from beamd.coordinator._cohorts._registry import Registry
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._relay_pool import Relay
from beamd.identity._keyring import COHORT, Keyring
from beamd.relay._paseto import signer
from beamd.store._database import Store
from beamd.wire._bibeam import Catalogue, CohortRotated, Dismissal, MatchRequest, Rotation
from beamd.wire._keys import decode_public_key
from beamd.wire._leases import EXIT, Orders
from beamd.wire._reports import ExitsReport

_BLOCK_SECONDS = 2
_MAX_BLOCKED = 128  # each holds one of the HTTP server's places
_MAX_BACKLOG = 64 << 10


class Cohorts:
    def __init__(
        self, store: Store, reconciler: Reconciler, keyring: Keyring, registry: Registry, nodes: Nodes
    ) -> None:
        self.registry, self.nodes = registry, nodes
        self._store, self._reconciler, self._keyring = store, reconciler, keyring
        self._pool = Pool(lambda: reconciler.settings.cohort, self)
        self._sockets: dict[str, Mailbox] = {}
        self._unsigned: list[Admission] = []
        self._to_sign, self._signed, self._in_use = trio.Event(), trio.Event(), trio.Event()
        self._blocked, self._told_keys = 0, list[str]()
        reconciler.on_access_change.append(self._review_devices)

    # What the pool has decided.

    def admitted(self, admissions: list[Admission]) -> None:
        self.nodes.announce(admissions, ())
        self._unsigned += admissions
        self._to_sign.set()

    def rotated(self, admission: Admission, next_cohort_id: str) -> None:
        event = CohortRotated(Rotation(admission.cohort.id, next_cohort_id, as_time(time.time())))
        self._push(admission.peer.registration.key, msgspec.json.encode(event))

    def revoked(self, admission: Admission) -> None:
        self.nodes.announce((), [admission])

    def forgot(self, key: str, reason: str) -> None:
        self._end_socket(key, reason)

    # Peers.

    def _push(self, key: str, message: bytes) -> None:
        if events := self._sockets.get(key):
            events.put(message)
            if events.size > _MAX_BACKLOG:
                events.close()

    def _end_socket(self, key: str, reason: str) -> None:
        self._push(key, msgspec.json.encode(Dismissal(reason)))
        if events := self._sockets.pop(key, None):
            events.close()

    @contextlib.contextmanager
    def listening(self, registration: Registration) -> Iterator[Mailbox]:
        self.hear(registration)
        self._end_socket(key := registration.key, "replaced by a newer socket")
        if len(self._sockets) >= MAX_PEERS:
            raise RefusedError("too many sockets are open; try again later", "rate.limited", retry_after=60)
        events = self._sockets[key] = Mailbox()
        try:
            yield events
        finally:
            if self._sockets.get(key) is events:
                del self._sockets[key]
                if peer := self._pool.peers.get(key):
                    peer.has_left = True

    def hear(self, registration: Registration) -> Peer:
        self._in_use.set()
        return self._pool.hear(registration, time.time())

    def dismiss(self, key: str, reason: str) -> None:
        if peer := self._pool.peers.get(key):
            self._pool.remove(peer, reason)

    def say_farewell(self) -> bool:
        """Returns whether there was anyone to tell."""
        for key in (keys := list(self._sockets)):
            self._end_socket(key, "shutting down")
        return bool(keys)

    def _wish(self, registration: Registration, request: MatchRequest) -> Wish:
        key = registration.wireguard_key
        if request.wireguard_key is not None:
            key = decode_public_key(request.wireguard_key, "wireguard_key")
        device = self._reconciler.device_with_id(registration.device) if registration.device else None
        if key in self._reconciler.tunnels.interface.device.peers and not (
            device and device.public_key == key
        ):
            raise RefusedError("that WireGuard key is a device's; make a new one for each match")
        return Wish(key, request.region, request.hops)

    async def match(self, registration: Registration, request: MatchRequest) -> msgspec.Raw:
        wish, peer = self._wish(registration, request), self.hear(registration)
        self.review_nodes()
        self._pool.ask(peer, wish, heard_at := peer.heard_at, failed=request.failed)
        patience = trio.current_time() + (_BLOCK_SECONDS if self._blocked < _MAX_BLOCKED else 0)
        self._blocked += 1
        try:
            while not ((admission := peer.admission_for(wish)) and admission.answer):
                if not admission and trio.current_time() >= patience:
                    floor, waiting = (
                        self._reconciler.settings.cohort.floor,
                        self._pool.crowd_for(peer, time.time()),
                    )
                    raise RefusedError(
                        f"a cohort needs {floor} peers, and has {waiting}; match again, or await the event",
                        "admission.insufficient_cohort",
                        waiting=waiting,
                        floor=floor,
                        retry_after=1,
                    )
                with trio.move_on_at(math.inf if admission else patience):
                    await self._signed.wait()
        except trio.Cancelled:  # it hung up, and unless it has called since or is listening, it has gone
            peer.has_left |= peer.heard_at == heard_at and registration.key not in self._sockets
            raise
        finally:
            self._blocked -= 1
        return msgspec.Raw(admission.answer)

    def _review_devices(self, _: Collection[int] | None) -> None:
        self.nodes.close_the_network()
        for key, peer in list(self._pool.peers.items()):
            try:
                if device := peer.registration.device:
                    self.registry.holder_of(device)
            except RefusedError as error:
                self.dismiss(key, str(error))

    # Exits and forwarders.

    def review_nodes(self) -> None:
        self._pool.match_nodes(
            self.nodes.sites(), {*self.nodes.satellites.relays, self.nodes.own_id}, time.time()
        )

    def brief(self, satellite: Relay) -> None:
        """For one whose socket has just opened."""
        self.nodes.order(satellite.id, Orders(self.registry.public_keys if satellite.role == EXIT else None))
        if node := self._pool.nodes.get(satellite.id):
            self.nodes.announce((each for peer in node.peers for each in peer.admissions), node.revoked, node)

    def keys_changed(self) -> None:
        if self._told_keys != (keys := self.registry.public_keys):
            self._told_keys = keys
            for relay_id in (self.nodes.own_id, *(each.id for each in self.nodes.satellites.with_role(EXIT))):
                self.nodes.order(relay_id, Orders(keys))

    def take_heartbeat(self, relay_id: str, spent_cohorts: Collection[str]) -> None:
        self._pool.note_spent(relay_id, spent_cohorts)

    async def catalogue(self) -> Catalogue:
        members = await self._store.read(lambda db: db.view("members").count_where("NOT banned"))
        self.review_nodes()
        return _reporting.catalogue(self._pool, self._reconciler.settings, members)

    def report(self) -> ExitsReport:
        self.review_nodes()
        return _reporting.report(self._pool, self.nodes, self._reconciler.settings, time.time())

    # Its tasks.

    async def _sign_batch(self) -> None:
        batch, self._unsigned, now = self._unsigned, [], time.time()
        sizes = {cohort: cohort.size(now) for cohort in {each.cohort for each in batch}}
        sign, max_bytes = (
            signer(self._keyring.active(COHORT).secret),
            self._reconciler.settings.cohort.rotation_mib << 20,
        )
        minted = await trio.to_thread.run_sync(
            lambda: [mint(each, sign, sizes[each.cohort], max_bytes, now) for each in batch]
        )
        for admission, (answer, event) in zip(batch, minted, strict=True):
            admission.answer = answer
            if admission.is_current:
                self._push(admission.peer.registration.key, event)
        self._signed.set()
        self._signed = trio.Event()

    async def _sign(self) -> None:
        while True:
            await self._to_sign.wait()
            self._to_sign = trio.Event()
            await self._sign_batch()

    async def run(self) -> None:
        self.keys_changed()
        if own := self.nodes.own:
            own.on_spent = lambda cohorts: self.take_heartbeat(self.nodes.own_id, cohorts)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.nodes.run)
            nursery.start_soon(self._sign)
            while True:
                await self._in_use.wait()
                await trio.sleep(1 - time.time() % 1)  # deadlines are whole seconds
                self.review_nodes()
                self._pool.tick(time.time())
                if not self._pool.peers:
                    self._in_use = trio.Event()
