"""The SBRP relay as part of the box: its tokens, the policy on its sessions, and the box's own daemon."""

import hashlib
import time
from collections.abc import Collection

import trio

from beamd._errors import RefusedError
from beamd.coordinator._listener_admin import ListenerAdmin
from beamd.coordinator._reconciler import Reconciler
from beamd.identity._devices import BOX_NAME, Device, refuse_if_quarantined
from beamd.identity._keyring import SBRP, Keyring
from beamd.identity._listeners import Listener
from beamd.relay._sbrp_carrier import inner_link
from beamd.relay._sbrp_router import Port, Router
from beamd.relay._sbrp_tokens import CREATE, RESUME, Grant, check_token, issue_token
from beamd.sbrp._daemon import Daemon
from beamd.sbrp._session import State
from beamd.store._database import Store
from beamd.wire._base64 import decode_bytes
from beamd.wire._sbrp_api import TUNNEL, Jwk, daemon_id_of
from beamd.wire._sbrp_frames import Code
from beamd.wireguard._pipe import open_pipe

BOX_DAEMON = daemon_id_of(BOX_NAME, TUNNEL)
_ANSWER_SECONDS = 4


def _registration_of(listener: Listener) -> str:
    """Names are used again, and a token must not outlive the device or API key that it was issued to."""
    return hashlib.sha256(f"{listener.device_id} {listener.key_digest}".encode()).hexdigest()[:24]


class Switchboard:
    def __init__(self, store: Store, reconciler: Reconciler, keyring: Keyring, box_seed: bytes) -> None:
        self.router, self.issuer = Router(), ""
        self.listeners = ListenerAdmin(store, reconciler, lambda device_id: self.review_access([device_id]))
        self._reconciler, self._keyring, self._box_seed = reconciler, keyring, box_seed
        self._arrival, self._sleep = trio.Event(), trio.CancelScope()
        self.router.on_deadline = lambda: self._sleep.cancel()

    @property
    def connections(self) -> int:
        return len(self.router) - (BOX_DAEMON in self.router.daemons)

    def published_keys(self) -> list[Jwk]:
        return [Jwk(key.id, key.public_key) for key in self._keyring.usable(SBRP) if key.public_key]

    def _issue(self, grant: Grant) -> str:
        key = self._keyring.active(SBRP)
        return issue_token(grant, key.secret, key.id, self.issuer, time.time())

    def presence_token(self, daemon_id: str, *, resume: bool) -> str:
        if not (found := self.listeners.find(daemon_id)):
            raise RefusedError(
                "this device has no tunnel daemon; send an sbrp_key to /v1/device", "forbidden"
            )
        refuse_if_quarantined(found[0])
        limit, scopes = self._reconciler.settings.sbrp.clients_per_daemon, (RESUME,) if resume else ()
        return self._issue(Grant(daemon_id, daemon_id, 0, scopes, limit, _registration_of(found[1])))

    def reach(self, visitor: Device | None, daemon_id: str) -> tuple[Device, Listener]:
        """The policy comes first, so that it hides which ports are exposed."""
        name, _, label = daemon_id.partition(":")
        if not (owner := self._reconciler.device_named(name)):
            raise RefusedError("no device has that name; `beam status` lists the peers", "not_found")
        refuse_if_quarantined(visitor)
        refuse_if_quarantined(owner)
        if not (visitor and self.listeners.allows(visitor, owner, label)):
            raise RefusedError(
                f"the policy does not let this device reach that on {name}; ask the admin", "forbidden"
            )
        if not (found := self.listeners.find(daemon_id)):
            raise RefusedError(f"{name} does not offer that; run `beam expose` there", "not_found")
        return found

    def _check_visit(self, visitor: Device | None, daemon_id: str) -> None:
        if daemon_id != BOX_DAEMON:
            self.reach(visitor, daemon_id)
        elif not (visitor and visitor.tunnel_key):
            refuse_if_quarantined(visitor)
            raise RefusedError("this device has no tunnel; register one with a wireguard_key", "forbidden")

    async def client_token(self, wavry_id: str, daemon_id: str) -> str:
        """A machine joins the relay only when someone wants it, so this calls it and waits a little."""
        self._check_visit(self._reconciler.device_with_id(wavry_id), daemon_id)
        found = None if daemon_id in self.router.daemons else self.listeners.find(daemon_id)
        if found and found[1].label == TUNNEL and self._reconciler.feeds.call(found[0].id):
            with trio.move_on_after(_ANSWER_SECONDS):
                while daemon_id not in self.router.daemons:
                    await self._arrival.wait()
        return self._issue(Grant.for_client(daemon_id, wavry_id))

    def _objection(self, grant: Grant) -> Code | None:
        if not grant.session_id:
            found = self.listeners.find(grant.daemon_id)
            return None if found and _registration_of(found[1]) == grant.registration else Code.FORBIDDEN
        try:
            self._check_visit(self._reconciler.device_with_id(grant.subject), grant.daemon_id)
        except RefusedError as error:
            return Code.DAEMON_NOT_FOUND if error.code == "not_found" else Code.FORBIDDEN
        return None if CREATE in grant.scopes else Code.FORBIDDEN

    def _is_suspended(self, grant: Grant) -> bool:
        """A quarantined device's daemon is hung up on. A refusal would be final, and it is to come back."""
        owner = self._reconciler.device_named(grant.daemon_id.partition(":")[0])
        return bool(owner and owner.quarantined)

    def check(self, token: str) -> Grant:
        keys = {key.kid: decode_bytes(key.x, "a key") for key in self.published_keys()}
        return check_token(token, keys, self.issuer, self._reconciler.settings.relay.region, time.time())

    def admit(self, grant: Grant) -> Port:
        """A token may be an hour old, so the policy is asked again."""
        self.router.grace_seconds = self._reconciler.settings.sbrp.grace_seconds
        if (code := self._objection(grant)) or self._is_suspended(grant):
            self.router.close(
                port := Port(grant), code, grant.session_id if code == Code.DAEMON_NOT_FOUND else 0
            )
            return port
        port = self.router.attach(grant, trio.current_time())
        self._arrival.set()
        self._arrival = trio.Event()
        return port

    def review_access(self, device_ids: Collection[int] | None) -> None:
        """End the connections that those devices, or all, may no longer have."""
        reconciler, router = self._reconciler, self.router
        self.listeners.forget_removed(device_ids)

        def is_concerned(grant: Grant) -> bool:
            ends = [reconciler.device_with_id(grant.subject)] if grant.session_id else []
            if grant.daemon_id != BOX_DAEMON:
                ends.append(reconciler.device_named(grant.daemon_id.partition(":")[0]))
            return any(not end or device_ids is None or end.id in device_ids for end in ends)

        for port in [each for each in router.clients() if is_concerned(each.grant)]:
            if self._objection(port.grant):
                router.expire(port)
        for port in [each for each in router.daemons.values() if is_concerned(each.grant)]:
            if (code := self._objection(port.grant)) or self._is_suspended(port.grant):
                router.close(port, code)

    def stop(self) -> None:
        """Some clients do not notice a close that no Control frame precedes."""
        for port in [*self.router.clients(), *self.router.daemons.values()]:
            if port.grant.session_id or port.grant.daemon_id != BOX_DAEMON:
                self.router.close(port, Code.INTERNAL_ERROR)

    async def _carry(self, state: State) -> None:
        with open_pipe(self._reconciler.tunnels.interface.device.engine) as pipe:
            await pipe.carry(state)

    async def run(self) -> None:
        own = Grant(BOX_DAEMON, BOX_DAEMON)
        async with trio.open_nursery() as nursery:
            daemon = Daemon(BOX_DAEMON, self._box_seed, self._carry)
            nursery.start_soon(daemon.run, lambda resume: inner_link(self.router, own))
            while True:
                with trio.move_on_at(self.router.next_deadline) as self._sleep:
                    await trio.sleep_forever()
                self.router.run_timers(trio.current_time())
