"""Wavry's sessions: who is connecting to whom, at which endpoints, and by which relay.

They live in memory, as a lease lasts minutes. Each change is pushed to both ends as an Offer.
"""

import contextlib
import math
import time
from collections.abc import Callable, Collection, Iterable

import trio

from beamd._errors import RefusedError
from beamd.coordinator import _leasing
from beamd.coordinator._meeting import Meeting
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._relay_pool import RelayPool
from beamd.identity._devices import Device, refuse_if_quarantined
from beamd.identity._keyring import Keyring
from beamd.wire._addresses import is_private, split_host_port
from beamd.wire._leases import (
    MAX_ENDPOINTS,
    Connect,
    Endpoint,
    LeaseRequest,
    Offer,
)
from beamd.wire._relay_datagrams import Rejection
from beamd.wire._signing import canonical_id

MAX_SESSIONS, MAX_PER_CLIENT, MAX_PER_PAIR = 16384, 256, 8
_CROSSING_SECONDS = 1.5
_SWEEP_SECONDS, _LEAST_GAP_SECONDS = 5, 0.1


def _failed_id(request: Connect | LeaseRequest) -> str | None:
    """Call before opening a session, which a refusal would leave half made."""
    return canonical_id(request.failed_relay_id, "failed_relay_id") if request.failed_relay_id else None


class Matchmaker:
    def __init__(
        self,
        reconciler: Reconciler,
        keyring: Keyring,
        pool: RelayPool,
        clock: Callable[[], float] = time.time,
    ) -> None:
        self.meetings: dict[str, Meeting] = {}
        self._reconciler, self._keyring, self._pool, self._clock = reconciler, keyring, pool, clock
        self._by_device: dict[int, dict[str, Meeting]] = {}
        self._advertised: dict[int, list[Endpoint]] = {}
        self._moved: set[int] = set()
        self._work = trio.Event()

    def of(self, device_id: int) -> list[Meeting]:
        """Oldest first."""
        return list(self._by_device.get(device_id, {}).values())

    def offer(self, meeting: Meeting, device_id: int) -> Offer:
        end = meeting.device_ids.index(device_id)
        return Offer(
            meeting.id,
            meeting.revision,
            "server" if end else "client",
            meeting.peers[1 - end],
            [] if meeting.ended else meeting.endpoints[1 - end],
            meeting.lease and meeting.lease.for_end(end, self._clock()),
            meeting.tunnel,
            meeting.ended,
            not meeting.ended and self._is_one_site(meeting),
        )

    def _seen_at(self, device_id: int) -> Endpoint | None:
        """A device can send from port 0, which the other end would refuse to read."""
        device = self._reconciler.devices.get(device_id)
        seen = device and self._reconciler.tunnels.contact(device).endpoint
        return (
            Endpoint(*split_host_port(seen)) if seen and "%" not in seen and not seen.endswith(":0") else None
        )

    def _is_one_site(self, meeting: Meeting) -> bool:
        one, other = map(self._seen_at, meeting.device_ids)
        return bool(one and other and (one.ip == other.ip or (is_private(one.ip) and is_private(other.ip))))

    def _endpoints(self, meeting: Meeting) -> list[list[Endpoint]]:
        known = ((self._seen_at(each), *self._advertised.get(each, ())) for each in meeting.device_ids)
        return [list(dict.fromkeys(filter(None, each)))[:MAX_ENDPOINTS] for each in known]

    def _announce(self, meeting: Meeting) -> None:
        meeting.revision += 1
        if not meeting.ended:
            meeting.endpoints = self._endpoints(meeting)
        for device_id in meeting.device_ids:
            self._reconciler.feeds.offer(device_id, self.offer(meeting, device_id))

    # What callers ask.

    def _pair(self, device_id: int, typed_server_id: str) -> tuple[Device, Device]:
        """An unknown id and a forbidden one get the same answer, so that nobody learns who is here."""
        reconciler = self._reconciler
        client = reconciler.devices.get(device_id)
        server = reconciler.device_with_id(canonical_id(typed_server_id, "server_id"))
        if client and client is server:
            raise RefusedError("server_id is the caller's own; name another device")
        refuse_if_quarantined(client)
        if not (client and server and self._allows(client, server)):
            raise RefusedError("the policy lets this device connect to no device with that id", "forbidden")
        return client, server

    def _allows(self, client: Device, server: Device) -> bool:
        roles = self._reconciler.access.roles
        is_barred = client.is_cut_off or server.is_cut_off
        return not is_barred and bool(roles(client).source & roles(server).destination)

    def _between(self, one: int, other: int) -> list[Meeting]:
        return [each for each in self.of(one) if other in each.device_ids]

    def _open(self, client: Device, server: Device, region: str | None, *, tunnel: bool) -> Meeting:
        started = [each for each in self.of(client.id) if each.device_ids[0] == client.id]
        for surplus in [each for each in started if each.device_ids[1] == server.id][: 1 - MAX_PER_PAIR]:
            self.end(surplus)
        if sum(not each.ended for each in started) >= MAX_PER_CLIENT or len(self.meetings) >= MAX_SESSIONS:
            raise RefusedError("too many sessions are open; end one, or wait", "rate_limited", retry_after=10)
        peers = client.wavry_id or "", server.wavry_id or ""
        meeting = Meeting((client.id, server.id), peers, tunnel, region, self._clock())
        self.meetings[meeting.id] = meeting
        for device_id in meeting.device_ids:
            self._by_device.setdefault(device_id, {})[meeting.id] = meeting
        self._work.set()
        return meeting

    def _note_failure(self, meeting: Meeting, device_id: int, relay_id: str | None) -> bool:
        """Only the relay that the session was given can be accused. One with no lease may avoid any."""
        if not relay_id or (meeting.lease and meeting.lease.relay.id != relay_id):
            return False
        meeting.failed_relays = [*(each for each in meeting.failed_relays[-7:] if each != relay_id), relay_id]
        if meeting.lease:
            self._pool.accuse(meeting.lease.relay, self._reconciler.devices[device_id].member or "")
        return meeting.lease is not None

    def _lease(self, meeting: Meeting) -> None:
        """On the same relay, while that is healthy and has not just been reported."""
        old, settings = meeting.lease, self._reconciler.settings.relay
        if old and self._pool.is_healthy(old.relay) and meeting.failed_relays[-1:] != [old.relay.id]:
            relay = old.relay
        else:
            relay = self._pool.choose(meeting.region or settings.region, meeting.failed_relays, meeting.id)
        if old and old.relay is not relay:
            _leasing.revoke(old, Rejection.EXPIRED)
        meeting.failed_relays = [each for each in meeting.failed_relays if each != relay.id]
        meeting.lease = _leasing.grant(
            self._keyring, settings, relay, meeting.id, meeting.peers, self._clock()
        )

    def connect(self, device_id: int, request: Connect) -> Meeting:
        """With no relay to be had, there are still the direct candidates."""
        client, server = self._pair(device_id, request.server_id)
        failed_id = _failed_id(request)
        earlier = [each for each in self._between(client.id, server.id) if each.tunnel == request.tunnel]
        failed: list[str] = []
        if earlier:
            last = earlier[-1]
            has_failed = self._note_failure(last, device_id, failed_id)
            is_crossing = (
                last.device_ids[0] != device_id and self._clock() - last.created_at < _CROSSING_SECONDS
            )
            if request.tunnel and is_crossing and not has_failed:  # both ends saw the same path fail
                return last
            failed = list(last.failed_relays)
        for replaced in earlier if request.tunnel else ():
            self.end(replaced)
        meeting = self._open(client, server, request.region, tunnel=request.tunnel)
        meeting.failed_relays = failed
        self._note_failure(meeting, device_id, failed_id)
        if request.relay or failed_id:
            with contextlib.suppress(RefusedError):
                self._lease(meeting)
        self._announce(meeting)
        return meeting

    def request_lease(self, device_id: int, request: LeaseRequest) -> Meeting:
        client, server = self._pair(device_id, request.server_id)
        failed_id = _failed_id(request)
        ours = [each for each in self.of(device_id) if each.device_ids == (client.id, server.id)]
        if request.session_id:
            if (meeting := self.find(device_id, request.session_id)) not in ours:
                raise RefusedError("that session is not from this client to that server")
        elif plain := [each for each in ours if not each.tunnel]:
            meeting = plain[-1]
        else:
            self._pool.choose(None, ())  # first, so that a refusal leaves no session behind
            meeting = self._open(client, server, None, tunnel=False)
        meeting.region = request.region or meeting.region
        self._note_failure(meeting, device_id, failed_id)
        self._lease(meeting)
        self._announce(meeting)
        return meeting

    def renew(self, device_id: int, lease_id: str) -> Meeting:
        for meeting in self.of(device_id):
            if (
                meeting.lease
                and meeting.lease.claims.jti == lease_id.lower()
                and self._clock() < meeting.lapses_at
            ):
                self._lease(meeting)
                self._announce(meeting)
                return meeting
        raise RefusedError("no lease of yours has that id, or it was renewed or has lapsed", "not_found")

    def has_live_lease(self, meeting: Meeting) -> bool:
        return meeting.lease is not None and self._clock() < meeting.lease.claims.exp

    def find(self, device_id: int, session_id: str) -> Meeting:
        if not (meeting := self._by_device.get(device_id, {}).get(session_id.lower())):
            raise RefusedError("you have no such session; it may have ended", "not_found")
        return meeting

    def end(self, meeting: Meeting, reason: Rejection = Rejection.EXPIRED) -> None:
        if meeting.lease:
            _leasing.revoke(meeting.lease, reason)
        meeting.ended, meeting.lease = True, None
        del self.meetings[meeting.id]
        for device_id in meeting.device_ids:
            del self._by_device[device_id][meeting.id]
            if not self._by_device[device_id]:
                del self._by_device[device_id]
        self._announce(meeting)

    def advertise(self, device_id: int, endpoints: list[Endpoint]) -> None:
        if device_id in self._reconciler.devices:
            self._advertised[device_id] = endpoints
            self.device_moved(device_id)

    # What changes around them.

    def device_moved(self, device_id: int) -> None:
        if device_id in self._by_device:
            self._moved.add(device_id)
            self._work.set()

    def review_access(self, device_ids: Collection[int] | None) -> None:
        """End what those devices, or all, may no longer have."""
        devices = self._reconciler.devices
        for gone in [each for each in device_ids or self._advertised if each not in devices]:
            self._advertised.pop(gone, None)
        concerned: Iterable[Meeting] = (
            self.meetings.values()
            if device_ids is None
            else (m for each in device_ids for m in self.of(each))
        )
        for meeting in set(concerned):
            client, server = map(devices.get, meeting.device_ids)
            if not (client and server and self._allows(client, server)):
                is_ban = any(each and each.banned for each in (client, server))
                self.end(meeting, Rejection.BANNED if is_ban else Rejection.EXPIRED)

    def review_relays(self) -> None:
        """Move sessions off the relays that are no longer healthy."""
        for meeting in list(self.meetings.values()):
            if meeting.lease and not self._pool.is_healthy(meeting.lease.relay):
                try:
                    self._lease(meeting)
                except RefusedError:
                    self.end(meeting)
                else:
                    self._announce(meeting)

    def sweep(self) -> None:
        for meeting in [each for each in self.meetings.values() if each.lapses_at <= self._clock()]:
            self.end(meeting)
        self.review_relays()

    async def run(self) -> None:
        sweep_at = 0.0
        while True:
            with trio.move_on_at(sweep_at if self.meetings else math.inf):
                await self._work.wait()
            moved, self._moved, self._work = self._moved, set(), trio.Event()
            if trio.current_time() >= sweep_at:
                sweep_at = trio.current_time() + _SWEEP_SECONDS
                self.sweep()
            for meeting in {each for device_id in moved for each in self.of(device_id)}:
                if meeting.endpoints != self._endpoints(meeting):
                    self._announce(meeting)
            await trio.sleep(_LEAST_GAP_SECONDS)
