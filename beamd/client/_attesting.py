"""A gated machine's side of the epochs: what the box last said of it, and the timer of its check."""

import logging
import math

import trio

from beamd._errors import BeamError
from beamd._text import printable
from beamd.client._messages import EpochStanding
from beamd.client._scores import MAX_SIZE, Report, parse_scores
from beamd.client._session import Session
from beamd.client._state import Check
from beamd.host._shell import output_of
from beamd.wire._epochs import ALLOWED, EpochNews
from beamd.wire._keys import decode_key
from beamd.wireguard._constants import NO_KEY

_log = logging.getLogger(__name__)

_LEAST_GAP, _RETRY_SECONDS = 0.25, 10


class Attester:
    def __init__(self, session: Session, name: str, check: Check | None) -> None:
        self.standing: EpochStanding | None = None
        self.box_key: bytes | None = None
        """The epoch's preshared key, while the machine has the network."""
        self._session, self._name, self._check = session, name, check
        self._every: float | None = None
        self._failure: str | None = None
        self._due_at, self._sleep = -math.inf, trio.CancelScope()

    def set_check(self, check: Check | None) -> None:
        self._check, self._failure, self._due_at = check, None, -math.inf
        self._sleep.cancel()

    def forget(self) -> None:
        """It is not gated. If it becomes so, it keeps the network until it is told its standing."""
        self.standing, self.box_key, self._every = None, NO_KEY, None

    def take(self, news: EpochNews) -> None:
        if not (told := news.standing):
            return
        was, self.box_key = (
            self.standing,
            decode_key(news.box_psk, "the epoch's key") if news.box_psk else None,
        )
        reason = printable(told.reason[:300])
        self.standing = EpochStanding(
            news.epoch_id, printable(news.expiry_utc), told.membership, reason, told.enforced
        )
        if not was or was.membership != told.membership:
            level = logging.INFO if told.membership == ALLOWED else logging.WARNING
            _log.log(level, "in epoch %d this machine is %s: %s", news.epoch_id, told.membership, reason)
        if self._every != told.attest_every:
            self._every, self._due_at = told.attest_every, -math.inf
            self._sleep.cancel()

    @property
    def quarantine(self) -> str | None:
        """Why the box keeps it off the network, and what would let it back."""
        if not self.standing or self.standing.membership == ALLOWED:
            return None
        remedy = "an epoch must end with a fresh score that is high enough"
        if self._every is None:
            remedy += ", from its attester"
        elif not self._check:
            remedy += ", so run `beam attest FILE` or `beam set --attest-command COMMAND`"
        state = "is quarantined" if self.standing.enforced else "would be quarantined, were epochs enforced"
        return f"this machine {state}: {self.standing.reason}; {remedy}"

    @property
    def problems(self) -> list[str | None]:
        return [self.quarantine, self._failure if self._every else None]

    async def _attest(self, check: Check) -> None:
        try:
            scores = parse_scores(await output_of(check.command, check.time_limit, MAX_SIZE), "its output")
        except BeamError as error:
            raise BeamError(f"the attest command gave no score: {error}") from None
        try:
            await Report(self._name, scores).submit(self._session, self._session.sign)
        except BeamError as error:
            raise BeamError(f"the box did not take this machine's score: {error}") from None

    async def run(self) -> None:
        """The command runs only while the machine is gated and speaks for itself."""
        while True:
            with trio.move_on_at(self._due_at if self._check and self._every else math.inf) as self._sleep:
                await trio.sleep_forever()
            if not ((check := self._check) and self._every):
                continue
            began, every = trio.current_time(), check.every or self._every
            self._due_at = began + every
            try:
                await self._attest(check)
                self._failure = None
            except BeamError as error:
                if str(error) != self._failure:
                    _log.warning("%s", error, extra={"provoked": True})
                self._failure, self._due_at = (
                    str(error),
                    min(self._due_at, trio.current_time() + _RETRY_SECONDS),
                )
            await trio.sleep(_LEAST_GAP)
