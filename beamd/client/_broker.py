"""One peer's session with the box, which gives its endpoints and a relay. It is ended once idle."""

import contextlib
import math
import uuid
from collections.abc import Awaitable, Callable

import trio

from beamd._backoff import delays
from beamd._errors import BeamError, RefusedError, cause_of
from beamd.client._candidates import paths_to, worth_trying
from beamd.client._course import Course, Rank
from beamd.client._leg import Leg
from beamd.client._session import retry_after
from beamd.client._surroundings import Surroundings
from beamd.wire._leases import (
    CONNECT_PATH,
    RENEW_PATH,
    Connect,
    Connected,
    Lease,
    Leases,
    Offer,
    Renewal,
    SessionReport,
)
from beamd.wire._relay_datagrams import ROLES, Datagram
from beamd.wireguard._loop import now
from beamd.wireguard._path import Path

_FIRST_PATIENCE, _LONGEST_PATIENCE = 3, 30
_SETTLED_SECONDS = 15
_HEAD_START_SECONDS = 0.3
_RENEW_AT = {"client": 0.8, "server": 0.9}  # the server's turn comes only if the client has missed its own
_LONGEST_DELAY = 15


class Broker:
    def __init__(
        self, around: Surroundings, course: Course, peer_id: str, on_news: Callable[[], None]
    ) -> None:
        self.offer: Offer | None = None
        self.leg: Leg | None = None
        self.problem: str | None = None
        self._around, self._course, self._peer_id, self._on_news = around, course, peer_id, on_news
        self._engine = around.interface.device.engine
        self._hopeful_at, self._renew_at, self._last_ended = -math.inf, math.inf, ""
        self._offered_at = -math.inf
        self.hurry()

    def hurry(self) -> None:
        self._may_call_at, self._waits, self._patience = -math.inf, delays(_LONGEST_DELAY, 1), _FIRST_PATIENCE

    def take_offer(self, offer: Offer, at: float) -> None:
        """The same news comes by the socket and as an answer, in either order."""
        old = self.offer if self.offer and self.offer.session_id == offer.session_id else None
        if offer.ended:
            self._last_ended = offer.session_id
            if old:
                self._forget()
        elif offer.session_id != self._last_ended and not (old and old.revision >= offer.revision):
            self.offer = offer
            if not old or old.endpoints != offer.endpoints:
                endpoints = worth_trying(offer.endpoints, self._around.addresses, same_site=offer.same_site)
                self._course.set_direct(paths_to(endpoints, self._around.subnets))
                self._course.search(at)
                self._hopeful_at = self._offered_at = at
            self._take_lease(offer, at)

    def _take_lease(self, offer: Offer, at: float) -> None:
        lease, leg = offer.lease, self.leg
        if lease and leg and lease.lease_id == leg.lease.lease_id:
            return
        try:
            session = uuid.UUID(offer.session_id).bytes
        except ValueError:
            return
        if lease and leg and (session, lease.relay_id) == (leg.session, leg.lease.relay_id):
            leg.renew(lease, at)
        else:
            self._drop_leg()
            if lease and any(session) and (endpoints := self._endpoints_of(lease)):
                self._engine.open_leg(session)
                role, self._hopeful_at = ROLES.index(offer.role), at
                self.leg = Leg(self._engine, session, role, lease, endpoints, self._around.session.sign)
        if lease:
            self._renew_at = at + lease.expires_in - (1 - _RENEW_AT[offer.role]) * lease.lifetime

    def _endpoints_of(self, lease: Lease) -> list[Path]:
        if lease.at_box and (box := self._around.session.https.dialler.address):
            return [Path(box.packed, each.port) for each in lease.endpoints]
        return paths_to(lease.endpoints, self._around.subnets)

    def take_datagram(self, datagram: Datagram, sender: Path) -> None:
        if leg := self.leg:
            leg.receive(datagram, sender)
            if leg.path and not self._course.route(leg.path):
                self._course.add(leg.path)
                self._on_news()

    def _drop_leg(self) -> None:
        if leg := self.leg:
            self._engine.close_lane(leg.session)
            if leg.path:
                self._course.remove(leg.path)
        self.leg, self._renew_at = None, math.inf

    def _forget(self) -> None:
        self._drop_leg()
        self.offer = None

    def tick(self, at: float, nursery: trio.Nursery) -> float:
        """Returns when the relay is next due to hear from us."""
        course, is_direct = self._course, self._course.is_direct(at)
        is_served = is_direct or course.has(Rank.RELAY, sound_at=at)
        if is_served:
            self._hopeful_at, self._patience = at, _FIRST_PATIENCE
        call = None
        if is_direct and self.offer and at - max(course.chosen_at, self._offered_at) >= _SETTLED_SECONDS:
            call = self.end
        elif not self.offer:
            has_head_start = course.has(Rank.PUBLIC) and 0 <= at - course.troubled_since < _HEAD_START_SECONDS
            call = None if is_direct or has_head_start else self._connect
        elif at - self._hopeful_at >= self._patience:
            call = self._connect
        elif at >= self._renew_at:
            call = self._renew
        if call and at >= self._may_call_at:
            self._may_call_at = math.inf
            nursery.start_soon(self._call, call)
        return self.leg.tick(at, is_suspect=not is_served) if self.leg else math.inf

    async def _call(self, call: Callable[[], Awaitable[None]]) -> None:
        try:
            await call()
        except BeamError as error:
            is_forbidden = isinstance(error, RefusedError) and error.code == "forbidden"
            # Where the policy leads only the other way, the peer makes the session.
            self.problem = None if is_forbidden else cause_of(error)
            wait = _LONGEST_PATIENCE if is_forbidden else max(retry_after(error), next(self._waits))
            self._may_call_at = now() + wait
        else:
            self.problem, self._may_call_at, self._waits = None, now() + 1, delays(_LONGEST_DELAY, 1)
        self._on_news()

    async def _connect(self) -> None:
        """A relay is accused if it ignores us, or if the peer is there and never comes by it."""
        leg, is_again = self.leg, self._patience > _FIRST_PATIENCE
        has_failed = leg and (not leg.is_answered or (is_again and self._course.is_sound(now())))
        if self.offer:
            self._patience = min(2 * self._patience, _LONGEST_PATIENCE)
        failed_id = leg.lease.relay_id if leg and has_failed else None
        request = Connect(self._peer_id, True, self._around.region, failed_id, tunnel=True)
        self.take_offer(
            (await self._around.session.call("POST", CONNECT_PATH, request, Connected)).offer, now()
        )
        self._hopeful_at = now()

    async def _renew(self) -> None:
        if not (leg := self.leg):
            return
        lease_id = leg.lease.lease_id
        try:
            leases = await self._around.session.call("POST", RENEW_PATH, Renewal(lease_id), Leases)
        except RefusedError as error:
            if error.code != "not_found":
                raise
            if self.leg and self.leg.lease.lease_id == lease_id:  # so the box has forgotten the session
                self._forget()
        else:
            self.take_offer(leases.offer, now())

    async def end(self) -> None:
        """If the box cannot be told, the session lapses by itself."""
        if offer := self.offer:
            self._forget()
            self._last_ended = offer.session_id
            with contextlib.suppress(BeamError, ValueError):
                path = f"/v1/sessions/{uuid.UUID(offer.session_id)}/end"
                await self._around.session.call("POST", path, None, SessionReport)

    def close(self) -> None:
        self._forget()
