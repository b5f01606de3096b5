"""One peer's timers (paper, section 6): a hook per protocol event, and what is due when."""

import enum
import math
import random
from dataclasses import dataclass
from typing import NamedTuple

from beamd.wireguard._constants import (
    KEEPALIVE_TIMEOUT,
    MAX_JITTER,
    REJECT_AFTER_TIME,
    REKEY_ATTEMPT_TIME,
    REKEY_TIMEOUT,
)

NEVER = math.inf


def jitter() -> float:
    return random.uniform(0, MAX_JITTER)  # noqa: S311 - it only spreads retries out


class Traffic(NamedTuple):
    """What the packet loop records in place of calling a hook for every packet."""

    path: tuple[bytes, int, int, bytes, bytes] | None
    received_bytes: int
    sent_bytes: int
    last_received: float
    last_sent: float
    owed_since: float
    """The first data received since we last sent anything, or NEVER."""
    awaiting_since: float
    """The first data sent since we last received anything, or NEVER."""


class Due(enum.Enum):
    """When several are due together, the first here comes first."""

    GIVE_UP = enum.auto()
    ERASE_KEYS = enum.auto()
    PEER_SILENT = enum.auto()
    INITIATE = enum.auto()
    KEEPALIVE = enum.auto()


@dataclass(slots=True)
class Timers:
    persistent_keepalive: int = 0
    retrying: bool = False
    _may_initiate_at: float = -NEVER
    _last_keepalive: float = -NEVER
    _initiate_at: float = NEVER
    _give_up_at: float = NEVER
    _erase_at: float = NEVER

    def handshake_wanted(self, now: float) -> None:
        self._give_up_at = now + REKEY_ATTEMPT_TIME
        self._initiate_at = self._may_initiate_at

    def initiation_sent(self, now: float) -> None:
        self._initiate_at = self._may_initiate_at = now + REKEY_TIMEOUT + jitter()
        self._erase_at = min(self._erase_at, now + 3 * REJECT_AFTER_TIME)
        self.retrying = True

    def response_sent(self, now: float) -> None:
        self._may_initiate_at = now + REKEY_TIMEOUT + jitter()
        self._initiate_at = max(self._initiate_at, self._may_initiate_at)

    def session_derived(self, now: float) -> None:
        self._erase_at = now + 3 * REJECT_AFTER_TIME

    def attempt_ended(self) -> None:
        """The handshake completed, or we gave up."""
        self._initiate_at = self._give_up_at = NEVER
        self.retrying = False

    def keys_erased(self) -> None:
        self._erase_at = NEVER

    def keepalive_sent(self, now: float) -> None:
        self._last_keepalive = now

    def reconfigured(self) -> None:
        """What kept the last attempt from working may be mended, so the next need not wait."""
        self._may_initiate_at = self._last_keepalive = -NEVER
        self.retrying = False
        if self._initiate_at != NEVER:
            self._initiate_at = -NEVER

    def retry_at(self, moment: float) -> None:
        """An attempt that is under way goes on sooner, and is given up no later."""
        if self._initiate_at != NEVER:
            self._initiate_at = self._may_initiate_at = min(self._initiate_at, moment)

    def deadlines(self, traffic: Traffic, *, link_up: bool) -> dict[Due, float]:
        keepalive_at = traffic.owed_since + KEEPALIVE_TIMEOUT
        if self.persistent_keepalive and link_up:
            last_packet = max(traffic.last_sent, traffic.last_received, self._last_keepalive)
            keepalive_at = min(keepalive_at, last_packet + self.persistent_keepalive)
        return {
            Due.GIVE_UP: self._give_up_at,
            Due.ERASE_KEYS: self._erase_at,
            Due.PEER_SILENT: traffic.awaiting_since + KEEPALIVE_TIMEOUT + REKEY_TIMEOUT,
            Due.INITIATE: self._initiate_at,
            Due.KEEPALIVE: keepalive_at,
        }
