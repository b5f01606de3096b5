"""Batches, whose bodies or answers are large, and the bound on how many of them the box holds."""

from typing import Any

from quart import request
from quart_trio.wrappers.request import TrioRequest
from werkzeug.exceptions import RequestEntityTooLarge

from beamd._errors import RefusedError
from beamd._ratelimit import address_key
from beamd.web._bodies import MAX_BODY
from beamd.web._guard import Caller
from beamd.web._screening import when_answered
from beamd.wire._freebird import BATCH, VERIFY_PATH

_MAX_BULK_BODY = 2 << 20
_MANY_ITEMS = 250
_AT_ONCE, _PER_ADDRESS = 8, 2


class SizedRequest(TrioRequest):
    """Quart starts to buffer a body before it knows the route. A large one must declare its length."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        if self.path == VERIFY_PATH + BATCH and (self.content_length or 0) > MAX_BODY:
            self.body = self.body_class(self.content_length, _MAX_BULK_BODY)


def drop_body() -> None:
    """Quart would go on buffering it, for as long as the caller puts off reading the answer."""
    request.body.clear()
    request.body._must_raise = RequestEntityTooLarge()


class Bulk:
    def __init__(self) -> None:
        self._senders: list[bytes] = []

    def _take_place(self, caller: Caller) -> None:
        sender = address_key(caller.address.packed)
        if len(self._senders) >= _AT_ONCE or (
            self._senders.count(sender) >= _PER_ADDRESS and not caller.is_exempt
        ):
            raise RefusedError(
                "too many large batches are under way; wait 1 s", "rate_limited", retry_after=1
            )
        self._senders.append(sender)
        when_answered(request.scope, lambda: self._senders.remove(sender))

    async def read_body(self, caller: Caller) -> bytes:
        if is_large := MAX_BODY < (request.content_length or 0) <= _MAX_BULK_BODY:
            self._take_place(caller)
        data: bytes = await request.data
        if not is_large and request.path.endswith(BATCH) and data.count(b",") > _MANY_ITEMS:
            self._take_place(caller)
        return data
