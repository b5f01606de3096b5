"""The open event sockets. Each is written to by its own task, so a stalled one delays no other."""

import contextlib
import time
from collections.abc import Awaitable, Callable, Iterator

import msgspec
import trio

from beamd._errors import RefusedError
from beamd.coordinator._epoch import Epoch
from beamd.coordinator._maps import Maps, in_parts
from beamd.identity._devices import Device
from beamd.identity._sessions import Session
from beamd.wire._epochs import EpochNews
from beamd.wire._leases import Offer
from beamd.wire._network import Update

MAX_FEEDS = 8192
MAX_FEEDS_PER_DEVICE = 2
MAX_OFFERS = 512
MAX_PAIRS = 4096
_FEEDS_PER_TURN, _PAUSE_SECONDS = 4, 0.006


class Feed:
    def __init__(self, device_id: int, session: Session) -> None:
        self.device_id, self.session = device_id, session
        self.reason = ""
        """Why it ended."""
        self.offers: dict[str, Offer] = {}
        """Those not yet sent: the latest for each session."""
        self.is_called = False
        self.pairs: dict[int, None] = {}
        """The devices for which it wants pair keys, oldest first. Every pair would be the square of all."""
        self.paths: dict[int, str] = {}
        """What its device last said of its paths to others, for the console's map."""
        self.new_pairs: set[int] = set()
        self.told: object = None
        """What its last news of an epoch was made from."""
        self.sleep, self._ended = trio.CancelScope(), trio.Event()

    def offer(self, offer: Offer) -> None:
        self.offers[offer.session_id] = offer
        if len(self.offers) > MAX_OFFERS:
            del self.offers[next(iter(self.offers))]
        self.sleep.cancel()

    def end(self, reason: str) -> None:
        self.reason = self.reason or reason
        self._ended.set()

    async def wait_until_ended(self) -> str:
        """It lasts as long as its session, which a refresh extends."""
        while not self._ended.is_set():
            if (left := self.session.claims.exp - time.time()) <= 0:
                self.end("token_expired")
            with trio.move_on_after(max(0, left)):
                await self._ended.wait()
        return self.reason


class Feeds:
    def __init__(self, maps: Maps, devices: dict[int, Device], epoch: Callable[[], Epoch]) -> None:
        self._maps, self._devices, self._epoch = maps, devices, epoch
        self._by_device: dict[int, list[Feed]] = {}
        self._count = 0
        self._pending = trio.Event()

    def __len__(self) -> int:
        return self._count

    def _all(self) -> list[Feed]:
        return [feed for feeds in self._by_device.values() for feed in feeds]

    @contextlib.contextmanager
    def opened(self, device_id: int, session: Session) -> Iterator[Feed]:
        if self._count >= MAX_FEEDS:
            raise RefusedError(
                f"the box has its limit of {MAX_FEEDS} open sockets; try again later",
                "rate_limited",
                retry_after=30,
            )
        feeds = self._by_device.setdefault(device_id, [])
        feeds.append(feed := Feed(device_id, session))
        for older in feeds[:-MAX_FEEDS_PER_DEVICE]:
            older.end("replaced")
        self._count += 1
        try:
            yield feed
        finally:
            self._count -= 1
            feeds.remove(feed)
            if not feeds:
                del self._by_device[device_id]

    def offer(self, device_id: int, offer: Offer) -> None:
        for feed in self._by_device.get(device_id, ()):
            feed.offer(offer)

    def call(self, device_id: int) -> bool:
        """Ask a device to join the SBRP relay. Returns whether it can hear."""
        for feed in self._by_device.get(device_id, ()):
            feed.is_called = True
            feed.sleep.cancel()
        return device_id in self._by_device

    def note_paths(self, device_id: int, paths: dict[int, str]) -> None:
        for feed in self._by_device.get(device_id, ()):
            feed.paths = paths

    def paths_of(self, device_id: int) -> dict[int, str]:
        """Without those that a ban or the policy has since cut."""
        feeds = self._by_device.get(device_id)
        said = feeds[-1].paths.items() if feeds else ()
        return {
            peer: path for peer, path in said if peer in self._devices and self._maps.joins(device_id, peer)
        }

    def follow_pairs(self, device_id: int, add: list[int], drop: list[int]) -> None:
        if device_id not in self._by_device:
            raise RefusedError("this device has no event socket for the keys; open one first", "conflict")
        for feed in self._by_device[device_id]:
            for peer_id in (*drop, *add):
                feed.pairs.pop(peer_id, None)
            feed.pairs |= dict.fromkeys(add)
            while len(feed.pairs) > MAX_PAIRS:
                del feed.pairs[next(iter(feed.pairs))]
            feed.new_pairs = {each for each in (*feed.new_pairs, *add) if each in feed.pairs}
            feed.sleep.cancel()

    def _epoch_news(self, feed: Feed, device: Device) -> EpochNews | None:
        """Made as it is sent, so that no key waits in a queue while its holder is denied."""
        epoch = self._epoch()
        was_told, feed.told = feed.told, (epoch.id, device.gated, device.attester, device.quarantined)
        wanted, feed.new_pairs = feed.new_pairs if was_told == feed.told else feed.pairs, set()
        if not (wanted or (device.gated and was_told != feed.told)):
            return None
        peers = (self._devices[each] for each in wanted if self._maps.joins(device.id, each))
        return epoch.news(device, peers, time.time())

    def end_device(self, device_id: int, reason: str) -> None:
        for feed in self._by_device.get(device_id, ()):
            feed.end(reason)

    def end_unless_signed_by(self, key_ids: set[str]) -> None:
        for feed in self._all():
            if feed.session.key_id not in key_ids:
                feed.end("token_revoked")

    def _of_subject(self, session: Session) -> list[Feed]:
        device_id = session.identity and session.identity.device_id
        return self._by_device.get(device_id or 0, [])

    def end_unless_tagged(self, session: Session, tag: str) -> None:
        for feed in self._of_subject(session):
            if feed.session.claims.tag != tag:
                feed.end("token_revoked")

    def of(self, session: Session) -> list[Feed]:
        """Those that were opened with this token, or with one that it was refreshed from."""
        return [feed for feed in self._of_subject(session) if feed.session.claims.sid == session.claims.sid]

    def announce(self, *, urgent: bool) -> None:
        """What takes something away is urgent. Additions go round the sockets at a pace that leaves time for
        requests, and gather meanwhile."""
        if urgent:
            for feed in self._all():
                feed.sleep.cancel()
        else:
            self._pending.set()

    async def run(self) -> None:
        while True:
            await self._pending.wait()
            self._pending = trio.Event()
            for number, feed in enumerate(self._all(), 1):
                feed.sleep.cancel()
                if number % _FEEDS_PER_TURN == 0:
                    await trio.sleep(_PAUSE_SECONDS)

    def _messages(self, feed: Feed, device: Device, seen: int | None) -> Iterator[str]:
        update, offers = self._maps.since(device, seen), list(feed.offers.values())
        notice = Update(offers=offers, call=feed.is_called, epoch=self._epoch_news(feed, device))
        feed.offers, feed.is_called, feed.sleep = {}, False, trio.CancelScope()
        yield from in_parts(update) if update else ()  # first, as an offer may be from a newcomer
        if notice.is_notice:
            yield msgspec.json.encode(notice).decode()

    async def push(self, feed: Feed, send: Callable[[str], Awaitable[None]]) -> None:
        seen = None
        while not feed.reason and (device := self._devices.get(feed.device_id)):
            messages, seen = self._messages(feed, device, seen), self._maps.version
            while message := next(messages, None):  # so that nothing of a map is kept during the sleep
                await send(message)
            with feed.sleep:
                await trio.sleep_forever()
