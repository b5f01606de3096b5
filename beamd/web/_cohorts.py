"""BiBEAM's /api/v1 routes."""

import time

import trio
from quart import Response, websocket

from beamd._errors import RefusedError
from beamd.coordinator._cohorts._model import Registration
from beamd.identity._limits import Budget
from beamd.web._api import SOCKET, Api, Empty
from beamd.web._bodies import json_response
from beamd.web._guard import Caller, Credential
from beamd.web._sockets import kept_socket
from beamd.wire import _bibeam
from beamd.wire._bibeam import (
    Catalogue,
    Disconnect,
    Heartbeat,
    MatchRequest,
    MatchResponse,
    Register,
    RegisterAck,
)


def _sender(caller: Caller, body: Heartbeat, budget: Budget) -> Registration:
    caller.spend(budget, caller.peer.holder if budget == Budget.MATCHES else caller.peer.key)
    if body.peer_id.upper() != caller.peer.peer_id:
        raise RefusedError("peer_id is not the token's; a peer speaks only for itself", "token.invalid")
    return caller.peer


def declare(api: Api) -> None:
    cohorts = api.services.cohorts

    @api.route("GET", _bibeam.EXITS_PATH, Credential.NONE)
    async def list_exits(caller: Caller) -> Catalogue:
        """The healthy exits, with no addresses. It is open so that asking names nobody."""
        return await cohorts.catalogue()

    @api.route("POST", _bibeam.REGISTER_PATH, Credential.ADMISSION)
    async def register_peer(caller: Caller, body: Register) -> RegisterAck:
        """Take a seat, or register a named peer, for 24 hours. Registering again spends nothing."""
        caller.spend(Budget.SEATS, caller.address)
        return await cohorts.registry.register(body, await caller.identity_if_any())

    @api.route("POST", _bibeam.MATCH_PATH, Credential.PEER, answer=MatchResponse)
    async def match(caller: Caller, body: MatchRequest) -> Response:
        """Wait briefly for a cohort. After a 503 the peer goes on waiting, while it is heard from."""
        return json_response(await cohorts.match(_sender(caller, body, Budget.MATCHES), body))

    @api.route("POST", _bibeam.HEARTBEAT_PATH, Credential.PEER, answer=Empty)
    async def peer_heartbeat(caller: Caller, body: Heartbeat) -> Response:
        """Go on counting towards the floor."""
        cohorts.hear(_sender(caller, body, Budget.HEARTBEATS))
        return Response(b"")

    @api.route("POST", _bibeam.DISCONNECT_PATH, Credential.PEER, answer=Empty)
    async def disconnect(caller: Caller, body: Disconnect) -> Response:
        """Stop waiting, and end the peer's tunnels."""
        cohorts.dismiss(_sender(caller, body, Budget.HEARTBEATS).key, "the peer asked")
        return Response(b"")

    @api.route(SOCKET, _bibeam.EVENTS_PATH, Credential.PEER, 101, answer=_bibeam.Event)
    async def peer_events(caller: Caller) -> None:
        """A WebSocket of the peer's events. When it closes, the peer stops counting until it calls again."""
        caller.spend(Budget.MATCHES, caller.peer.holder)
        with cohorts.listening(caller.peer) as events:
            async with kept_socket(scope := trio.CancelScope()):
                scope.relative_deadline = max(0, caller.peer.expires_at - time.time())
                while message := await events.get():
                    await websocket.send(message.decode())
                scope.cancel()
