"""The one route that takes a large body, and the bound on how many such bodies the box holds."""

import contextlib
from collections.abc import Iterator
from typing import Any

from quart_trio.wrappers.request import TrioRequest

from beamd._errors import RefusedError
from beamd._ratelimit import address_key
from beamd.web._bodies import MAX_BODY
from beamd.web._guard import Caller
from beamd.wire._freebird import BATCH, VERIFY_PATH

_MAX_BULK_BODY = 2 << 20
_AT_ONCE, _PER_ADDRESS = 8, 2


class SizedRequest(TrioRequest):
    """Quart starts to buffer a body before it knows the route. A large one must declare its length."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if self.path == VERIFY_PATH + BATCH and (self.content_length or 0) > MAX_BODY:
            self.body = self.body_class(self.content_length, _MAX_BULK_BODY)


class Bulk:
    def __init__(self) -> None:
        self._senders: list[bytes] = []

    @contextlib.contextmanager
    def admitted(self, caller: Caller, length: int | None) -> Iterator[None]:
        if not MAX_BODY < (length or 0) <= _MAX_BULK_BODY:
            yield
            return
        sender = address_key(caller.address.packed)
        if len(self._senders) >= _AT_ONCE or (
            self._senders.count(sender) >= _PER_ADDRESS and not caller.is_exempt
        ):
            raise RefusedError(
                "too many large batches are under way; wait 1 s", "rate_limited", retry_after=1
            )
        self._senders.append(sender)
        try:
            yield
        finally:
            self._senders.remove(sender)
