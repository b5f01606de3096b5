"""Both ends of SBRP on the box's relay, over the pinned connection that stays outside the tunnel."""

import contextlib
from collections.abc import AsyncIterator, Iterator

import trio

from beamd._errors import BeamError, RefusedError
from beamd.client._session import Session, retry_after
from beamd.sbrp import Pins, SbrpError
from beamd.sbrp._client import open_session, session_id_in
from beamd.sbrp._link import Link
from beamd.sbrp._session import State
from beamd.sbrp._websocket import websocket_link
from beamd.wire._sbrp_api import (
    CREATE_SESSION_PATH,
    RELAY_PATHS,
    RENEW_TOKEN_PATH,
    Presence,
    SessionWish,
    Ticket,
    TokenWish,
)


@contextlib.contextmanager
def _as_sbrp_errors() -> Iterator[None]:
    try:
        yield
    except RefusedError as error:
        if error.code in ("rate_limited", "internal_error"):
            raise SbrpError(error.code, str(error)) from None
        raise SbrpError("connection_lost" if retry_after(error) else "forbidden", str(error)) from None
    except BeamError as error:
        raise SbrpError("connection_lost", str(error)) from None


@contextlib.asynccontextmanager
async def _link(session: Session, token: str) -> AsyncIterator[Link]:
    with _as_sbrp_errors():
        stream = await session.https.open()
    async with websocket_link(stream, session.https.authority, RELAY_PATHS[0], token) as link:
        yield link


@contextlib.asynccontextmanager
async def daemon_link(session: Session, api_key: str | None, resume: bool) -> AsyncIterator[Link]:
    """With no `api_key`, it is for this machine's tunnel."""
    with _as_sbrp_errors():
        presence = await session.procedure(RENEW_TOKEN_PATH, TokenWish(resume), Presence, api_key)
    async with _link(session, presence.presence_token) as link:
        yield link


@contextlib.asynccontextmanager
async def visit(
    session: Session, daemon_id: str, key: bytes, pins: Pins | None = None
) -> AsyncIterator[State]:
    with _as_sbrp_errors():
        try:
            ticket = await session.procedure(CREATE_SESSION_PATH, SessionWish(daemon_id), Ticket)
        except RefusedError as error:
            await trio.sleep(min(retry_after(error), 5))
            raise
    async with (
        _link(session, ticket.token) as link,
        open_session(link, session_id_in(ticket.token), daemon_id, key, pins) as state,
    ):
        yield state
