"""SBRP's control plane, and the relay's WebSocket."""

import contextlib

import msgspec
import trio
from quart import Response

from beamd._errors import RefusedError
from beamd.identity._limits import Budget
from beamd.identity._listeners import Listener
from beamd.relay._sbrp_carrier import read_frames
from beamd.relay._sbrp_router import Port
from beamd.sbrp import fingerprint
from beamd.web._api import SOCKET, Api
from beamd.web._bodies import json_response
from beamd.web._guard import Caller, Credential
from beamd.web._sockets import FrameSocket
from beamd.wire import _sbrp_api
from beamd.wire._base64 import decode_bytes
from beamd.wire._sbrp_api import (
    DAEMONS_PATH,
    Answer,
    Call,
    Daemon,
    Daemons,
    Jwks,
    NewDaemon,
    Presence,
    RegisteredDaemon,
    SessionWish,
    Ticket,
    TokenWish,
    Visitor,
    daemon_id_of,
)
from beamd.wire._signing import canonical_id
from beamd.wire._wavry import Done

_FAREWELL_SECONDS = 10


def _outcome(output: Presence | Ticket) -> Response:
    fields = msgspec.to_builtins(output)
    return json_response({"result": {"data": fields | {"json": fields}}})


def declare(api: Api) -> None:
    relaying, reconciler = api.services.relaying, api.services.reconciler
    switchboard, listeners = relaying.switchboard, relaying.switchboard.listeners
    router = switchboard.router

    def describe(device_name: str | None, listener: Listener) -> Daemon:
        daemon_id, key = daemon_id_of(device_name or "", listener.label), listener.public_key
        return Daemon(daemon_id, key, fingerprint(decode_bytes(key, "a key")), daemon_id in router.daemons)

    @api.route("GET", "/.well-known/jwks.json", Credential.NONE)
    async def jwks(caller: Caller) -> Jwks:
        """The keys that sign SBRP relay tokens."""
        return Jwks(switchboard.published_keys())

    @api.route("POST", DAEMONS_PATH, Credential.DEVICE, 201)
    async def register_daemon(caller: Caller, body: NewDaemon) -> RegisteredDaemon:
        """Register an SBRP daemon of this device, or register it anew, and get its API key."""
        caller.spend_change()
        listener, api_key = await listeners.register(caller.identity, body)
        known = describe(caller.identity.device_name, listener)
        return RegisteredDaemon(**msgspec.structs.asdict(known), api_key=api_key)

    @api.route("GET", DAEMONS_PATH, Credential.DEVICE)
    async def list_daemons(caller: Caller) -> Daemons:
        """This device's daemons."""
        return Daemons(
            [describe(caller.identity.device_name, each) for each in listeners.of(caller.device_id)]
        )

    @api.route("GET", DAEMONS_PATH + "/{daemon_id}", Credential.DEVICE)
    async def show_daemon(caller: Caller, daemon_id: str) -> Daemon:
        """The public key of a daemon that the policy lets the caller reach."""
        owner, listener = switchboard.reach(reconciler.devices.get(caller.device_id), daemon_id)
        return describe(owner.name, listener)

    @api.route("DELETE", DAEMONS_PATH + "/{daemon_id}", Credential.DEVICE)
    async def delete_daemon(caller: Caller, daemon_id: str) -> Done:
        """Delete one of this device's daemons, and end its sessions."""
        caller.spend_change()
        await listeners.delete(caller.identity, daemon_id)
        return Done()

    @api.route("GET", DAEMONS_PATH + "/{daemon_id}/visitors/{wavry_id}", Credential.DEVICE)
    async def check_visitor(caller: Caller, daemon_id: str, wavry_id: str) -> Visitor:
        """Whether the policy lets that identity reach this device's daemon. If not, the status is 403."""
        owner, listener = listeners.own(caller.identity, daemon_id)
        visitor = reconciler.device_with_id(canonical_id(wavry_id))
        if not (visitor and listeners.allows(visitor, owner, listener.label)):
            raise RefusedError("the policy does not let that identity in", "forbidden")
        return Visitor(visitor.name)

    @api.route("POST", _sbrp_api.RENEW_TOKEN_PATH, Credential.DAEMON, answer=Answer[Presence])
    async def renew_token(caller: Caller, body: Call[TokenWish | None]) -> Response:
        """A daemon's token for the relay. A device's session gets one for its tunnel."""
        resume = bool(body.json and body.json.resume)
        return _outcome(Presence(switchboard.presence_token(caller.daemon_id, resume=resume)))

    @api.route("POST", _sbrp_api.CREATE_SESSION_PATH, Credential.DEVICE, answer=Answer[Ticket])
    async def create_session(caller: Caller, body: Call[SessionWish]) -> Response:
        """A client's token for one session with a daemon that the policy lets it reach."""
        token = await switchboard.client_token(caller.identity.wavry_id, body.json.daemon_id)
        return _outcome(Ticket(f"wss://{relaying.authority}{_sbrp_api.RELAY_PATHS[0]}", token))

    async def carry(port: Port, socket: FrameSocket) -> None:
        async def write() -> None:
            while (frame := await port.outbox.get()) is not None:
                await socket.send(frame, *port.outbox.take_more())
            await socket.close()

        async def watch() -> None:
            with contextlib.suppress(OSError, trio.ClosedResourceError):
                await socket.wait_until_silent()
            nursery.cancel_scope.cancel()

        # A write to a stalled reader cannot be cancelled; only the end of the connection stops it.
        port.on_close = lambda: socket.connection.end_within(_FAREWELL_SECONDS)
        await socket.accept(keep=not port.outbox.closed)
        if port.outbox.closed:
            port.on_close()
        async with trio.open_nursery() as nursery:
            nursery.start_soon(write)
            nursery.start_soon(watch)
            try:
                await read_frames(router, port, socket.receive, reconciler.settings.sbrp.messages_per_second)
            finally:  # here, as the nursery may have to wait for a write
                router.close(port, None, now=trio.current_time())
                socket.abandon()
            nursery.cancel_scope.cancel()

    async def relay(caller: Caller) -> None:
        """A WebSocket of SBRP frames, one in each binary message. A session in use gives status 409."""
        caller.spend(Budget.CALLS, caller.grant.subject)
        socket = FrameSocket()
        port = switchboard.admit(caller.grant)
        try:
            await carry(port, socket)
        finally:
            router.close(port, None, now=trio.current_time())
            socket.abandon()

    async def relay_at_root(caller: Caller) -> None:
        """The same as /relay."""
        await relay(caller)

    for path, handler in zip(_sbrp_api.RELAY_PATHS, (relay, relay_at_root), strict=True):
        api.route(SOCKET, path, Credential.RELAY_TOKEN, 101, answer=bytes)(handler)
