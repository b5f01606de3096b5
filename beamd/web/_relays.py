"""Wavry's /v1/relays routes, and the socket on which a relay takes its orders."""

import msgspec
import trio
from quart import websocket

from beamd._errors import RefusedError
from beamd._mailbox import Mailbox
from beamd.coordinator import _leasing
from beamd.identity._limits import Budget
from beamd.web._api import SOCKET, Api
from beamd.web._guard import Caller, Credential
from beamd.web._sockets import kept_socket
from beamd.wire._leases import (
    HEARTBEAT_PATH,
    HEARTBEAT_SECONDS,
    ORDERS_PATH,
    REGISTER_PATH,
    RELAY,
    Heartbeat,
    Orders,
    RelayProof,
    RelayRegistration,
    RelayReport,
    Relays,
    RelayToken,
)
from beamd.wire._signing import canonical_id
from beamd.wire._wavry import Challenge, Done

_MAX_BACKLOG = 8 << 20


def declare(api: Api) -> None:
    services, relaying = api.services, api.services.relaying

    @api.route("POST", REGISTER_PATH, Credential.NONE)
    async def register_relay(caller: Caller, body: RelayRegistration) -> Challenge:
        """Start a relay's registration. Any invite is checked, and not yet spent."""
        caller.spend(Budget.CHALLENGES, caller.address)
        return await relaying.relays.begin(body, caller.address)

    @api.route("POST", f"{REGISTER_PATH}/verify", Credential.NONE, 201)
    async def verify_relay(caller: Caller, body: RelayProof) -> RelayToken:
        """Finish it, from the same address."""
        token = services.sessions.begin(await relaying.relays.finish(body, caller.address))
        url = f"https://{relaying.authority}{HEARTBEAT_PATH}"
        return RelayToken(
            token.session_token, url, HEARTBEAT_SECONDS * 1000, token.expires_in, token.scope[0]
        )

    @api.route("POST", HEARTBEAT_PATH, Credential.RELAY)
    async def heartbeat(caller: Caller, body: Heartbeat) -> Done:
        """Keep the relay in the pool, and report its load."""
        if canonical_id(body.relay_id, "relay_id") != caller.identity.wavry_id:
            raise RefusedError("relay_id is not the token's; a relay speaks only for itself", "forbidden")
        relaying.pool.heartbeat(caller.identity.wavry_id, body.active_sessions, body.bandwidth_mbps)
        services.cohorts.take_heartbeat(caller.identity.wavry_id, body.spent_cohorts)
        return Done()

    @api.route("GET", "/v1/relays", Credential.SESSION)
    async def list_relays(caller: Caller) -> Relays:
        """The healthy relays."""
        return Relays([each for each in relaying.relays.list_all() if each.status == "healthy"])

    @api.route("DELETE", "/v1/relays/{relay_id}", Credential.ADMIN)
    async def remove_relay(caller: Caller, relay_id: str) -> RelayReport:
        """Remove a relay, and move its sessions. It needs a new invite to come back."""
        return await relaying.relays.remove(relay_id)

    @api.route(SOCKET, ORDERS_PATH, Credential.RELAY, 101, answer=Orders)
    async def orders(caller: Caller) -> None:
        """A WebSocket: the lease keys and the relay's sessions, then each change, as text with no envelope.

        A relay with the feature `orders` is healthy only while this is open. A newer socket replaces it.
        """
        caller.spend_change()
        relay, backlog, scope = relaying.pool.require(caller.identity.wavry_id), Mailbox(), trio.CancelScope()

        def obey(orders: Orders) -> None:
            backlog.put(msgspec.json.encode(orders))
            if backlog.size > _MAX_BACKLOG:
                scope.cancel()

        async def watch_heartbeats() -> None:
            """Each needs a token that stands, so the socket does not long outlast its own."""
            await trio.sleep(1)
            while relaying.pool.is_healthy(relay):  # noqa: ASYNC110 - time alone ends its health
                await trio.sleep(HEARTBEAT_SECONDS)
            scope.cancel()

        if older := relaying.dismissals.get(relay):
            older.cancel()
        relay.obey, relaying.dismissals[relay] = obey, scope
        try:
            if relay.role == RELAY:
                _leasing.brief(services.keyring, relay)
            else:
                services.cohorts.brief(relay)
            async with kept_socket(scope) as nursery:
                nursery.start_soon(watch_heartbeats)
                while message := await backlog.get():
                    await websocket.send(message.decode())
        finally:
            if relay.obey is obey:
                relay.obey = None
                del relaying.dismissals[relay]
                relaying.relays_changed()
