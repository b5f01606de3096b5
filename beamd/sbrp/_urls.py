"""Either end, for a relay at a ws:// or wss:// URL."""

import contextlib
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable
from urllib.parse import urlsplit

import trio

from beamd.sbrp._client import open_session, session_id_in
from beamd.sbrp._daemon import Daemon
from beamd.sbrp._errors import SbrpError
from beamd.sbrp._link import Link
from beamd.sbrp._pins import Pins
from beamd.sbrp._session import Session
from beamd.sbrp._websocket import websocket_link

_CONNECT_SECONDS = 10


@contextlib.asynccontextmanager
async def _dial(url: str, token: str, tls: ssl.SSLContext | None) -> AsyncIterator[Link]:
    parts = urlsplit(url)
    if parts.scheme not in ("ws", "wss") or not parts.hostname:
        raise ValueError("a relay's URL starts with ws:// or wss:// and a host")
    if parts.scheme == "ws" and tls:
        raise ValueError("a ws:// URL has no TLS; use wss://, or give no ssl_context")
    stream: trio.SocketStream | trio.SSLStream[trio.SocketStream]
    try:
        with trio.fail_after(_CONNECT_SECONDS):
            if parts.scheme == "ws":
                stream = await trio.open_tcp_stream(parts.hostname, parts.port or 80)
            else:
                stream = await trio.open_ssl_over_tcp_stream(
                    parts.hostname, parts.port or 443, ssl_context=tls, https_compatible=True
                )
                try:
                    await stream.do_handshake()
                except BaseException:
                    await trio.aclose_forcefully(stream)
                    raise
    except (OSError, trio.BrokenResourceError, trio.TooSlowError) as error:
        cause = str(error) or str(error.__cause__ or "") or "no answer"
        raise SbrpError("connection_lost", f"cannot reach the relay at {parts.netloc}: {cause}") from error
    target = (parts.path or "/") + (f"?{parts.query}" if parts.query else "")
    async with websocket_link(stream, parts.netloc, target, token) as link:
        yield link


@contextlib.asynccontextmanager
async def connect(
    url: str,
    token: str,
    daemon_id: str,
    *,
    identity_key: bytes | None = None,
    pins: Pins | None = None,
    ssl_context: ssl.SSLContext | None = None,
) -> AsyncIterator[Session]:
    """Open a session. The daemon must prove `identity_key`, and the key in `pins`; give at least one.

    Where `pins` has none for the daemon, the first that it proves is stored.
    """
    if identity_key is None and pins is None:
        raise ValueError("give identity_key or pins, or the relay could pose as the daemon")
    session_id = session_id_in(token)
    async with (
        _dial(url, token, ssl_context) as link,
        open_session(link, session_id, daemon_id, identity_key, pins) as state,
    ):
        yield Session(state)


async def serve(
    url: str,
    get_token: Callable[[bool], Awaitable[str]],
    daemon_id: str,
    identity_seed: bytes,
    handler: Callable[[Session], Awaitable[None]],
    *,
    ssl_context: ssl.SSLContext | None = None,
    task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Run `handler` for each session, and reconnect when the link drops. Ends only by raising.

    `get_token` is called before each connection, with whether there are sessions to resume.
    """
    if len(identity_seed) != 32:
        raise ValueError(f"an identity seed has 32 bytes, not {len(identity_seed)}")
    unstarted = [task_status]

    @contextlib.asynccontextmanager
    async def dial(resume: bool) -> AsyncIterator[Link]:
        async with _dial(url, await get_token(resume), ssl_context) as link:
            while unstarted:
                unstarted.pop().started()
            yield link

    await Daemon(daemon_id, identity_seed, lambda state: handler(Session(state))).run(dial)
