"""Reading TLS in bulk."""

import contextlib
import ssl
from typing import Any

import trio

_GULP = 256 << 10


class _Gulping:
    def __init__(self, stream: trio.SSLStream[trio.SocketStream], decrypter: ssl.SSLObject) -> None:
        self._stream, self._decrypter = stream, decrypter

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        """It may give more than `max_bytes`. An error after the first record is left for the next call."""
        records = [await self._stream.receive_some(_GULP)]
        size = len(records[0])
        with contextlib.suppress(ssl.SSLError):
            while records[-1] and size < _GULP:
                records.append(self._decrypter.read(1 << 14))
                size += len(records[-1])
        return b"".join(records)


def gulping(stream: trio.SSLStream[trio.SocketStream]) -> Any:
    """Trio gives one record of 16 KiB for each call, and a call costs several turns of its scheduler. This
    gives all that have arrived. It needs a private attribute, and is the plain stream if that is gone."""
    decrypter = vars(stream).get("_ssl_object")
    return _Gulping(stream, decrypter) if isinstance(decrypter, ssl.SSLObject) else stream
