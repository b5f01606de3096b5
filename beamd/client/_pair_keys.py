"""Asks for the epoch's keys of the paths in use, and drops those that the box does not renew."""

import itertools
import logging
import math

import trio

from beamd._errors import BeamError
from beamd.client._peering import Peering
from beamd.client._roster import Roster
from beamd.client._session import retry_after
from beamd.client._surroundings import Surroundings
from beamd.wire._epochs import MAX_PAIRS_PER_CALL, PAIRS_PATH, EpochNews, PairWishes
from beamd.wire._keys import decode_key
from beamd.wire._wavry import Done
from beamd.wireguard._loop import now

_log = logging.getLogger(__name__)

_LEAST_GAP, _RETRY_SECONDS = 0.15, 1
_LONGEST_SLEEP = 5  # Trio's clock stands still while the machine sleeps


class PairKeys:
    def __init__(self, around: Surroundings, roster: Roster) -> None:
        self._around, self._roster = around, roster
        self._asked: set[Peering] = set()
        self._unwanted: set[str] = set()
        self._lapses_at: dict[Peering, float] = {}
        self._review, self._sleep = trio.Event(), trio.CancelScope()

    def review(self) -> None:
        """A path has woken."""
        self._review.set()

    def forget(self, peering: Peering) -> None:
        """Its path has gone to rest. A key that was kept would miss whatever the box says from now on."""
        self._lapses_at.pop(peering, None)
        if peering in self._asked:
            self._asked.remove(peering)
            self._unwanted.add(peering.name)
            self.review()
        if peering.is_gated:
            peering.set_pair_key(None)

    def ask_afresh(self) -> None:
        """The box keeps a machine's wishes only as long as its socket."""
        self._asked, self._unwanted = set(), set()
        self.review()

    def take(self, news: EpochNews) -> None:
        lapses_at = math.inf if news.lapses_in is None else now() + news.lapses_in
        for name, text in news.pair_psks.items():
            if (peering := self._roster.peering_with(name)) and peering.is_gated and peering.is_awake:
                peering.set_pair_key(decode_key(text, "the box's key for a peer"))
                self._lapses_at[peering] = lapses_at
        self._sleep.cancel()

    async def _drop_lapsed(self) -> None:
        while True:
            for peering in [each for each, lapses_at in self._lapses_at.items() if lapses_at <= now()]:
                _log.warning("the path to %s has lapsed: the box has not renewed its key", peering.name)
                self.forget(peering)
            soonest = min(self._lapses_at.values(), default=math.inf)
            wait = min(max(soonest - now(), 0), _LONGEST_SLEEP) if soonest < math.inf else math.inf
            with trio.move_on_after(wait) as self._sleep:
                await trio.sleep_forever()

    async def _ask(self) -> None:
        wanted = {each for each in self._roster.awake if each.is_gated and each.is_awake}
        self._unwanted -= {each.name for each in wanted}
        add = set(itertools.islice(wanted - self._asked, MAX_PAIRS_PER_CALL))
        drop = set(itertools.islice(self._unwanted, MAX_PAIRS_PER_CALL))
        if not (add or drop):
            return
        self._asked |= add
        self._unwanted -= drop
        try:
            wishes = PairWishes([each.name for each in add], list(drop))
            await self._around.session.call("POST", PAIRS_PATH, wishes, Done)
        except BeamError:
            self._asked -= add
            raise
        self.review()
        await trio.sleep(_LEAST_GAP)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._drop_lapsed)
            while True:
                await self._review.wait()
                self._review = trio.Event()
                try:
                    await self._ask()
                except BeamError as error:
                    await trio.sleep(retry_after(error) or _RETRY_SECONDS)
                    if self._around.is_box_reachable:  # or else the next socket asks afresh
                        self.review()
