"""A seat's life: waiting for a cohort, riding with it, and pooling again."""

import contextlib
import logging

import msgspec
import trio

from beamd._backoff import Backoff
from beamd._errors import BeamError, RefusedError, ungrouped
from beamd._text import printable
from beamd._times import format_time
from beamd.client._exit._passage import Passage, Ticket
from beamd.client._exit._seat import LEAST_LIFE, Seat
from beamd.client._exit._shelter import Shelter
from beamd.client._messages import ExitStatus
from beamd.client._session import retry_after
from beamd.client._socket import push_socket
from beamd.wire._bibeam import (
    EVENTS_PATH,
    SILENCE_SECONDS,
    CohortAssigned,
    CohortRotated,
    Event,
    MatchResponse,
)
from beamd.wire._keys import generate_private_key, public_key_of
from beamd.wireguard._interface import Interface

_log = logging.getLogger(__name__)

_ASK_SECONDS, _LONGEST_DELAY = 5, 10


class Rider:
    def __init__(
        self, seat: Seat, interface: Interface, shelter: Shelter, region: str | None, hops: int
    ) -> None:
        self._seat, self._interface, self._shelter, self._region, self._hops = (
            seat,
            interface,
            shelter,
            region,
            hops,
        )
        self._passage = Passage(interface, self._tunnel_ended)
        self._news, self._told = trio.Event(), ""
        self._pushed: MatchResponse | None = None
        self._rotated: set[str] = set()
        self._crowd: tuple[int, int] | None = None
        self._problem: str | None = None
        self._has_failed = False

    def status(self) -> ExitStatus:
        counters = self._interface.device.engine.counters()
        status = ExitStatus(
            "waiting",
            self._interface.name,
            received_bytes=counters["received_bytes"],
            sent_bytes=counters["sent_bytes"],
            problems=[*filter(None, [self._problem]), *self._shelter.problems],
        )
        if self._crowd:
            status.waiting, status.floor = self._crowd
        if self._passage.is_open and (ticket := self._passage.ticket):
            assignment = ticket.assignment
            status.state, status.hops, status.address = "connected", ticket.hops, str(ticket.addresses[0].ip)
            status.region, status.cohort_size = (
                next(iter(assignment.exit_regions.values()), None),
                assignment.size,
            )
            status.rotates_at = format_time(assignment.repool_at.timestamp())
        return status

    def _tell(self, text: str, *, is_problem: bool = False) -> None:
        if text != self._told:
            _log.log(logging.WARNING if is_problem else logging.INFO, "%s", text)
        self._told, self._problem = text, text if is_problem else None

    def _tunnel_ended(self) -> None:
        _log.info("the tunnel has ended; nothing leaves this machine until there is another")
        self._news.set()

    async def _pause(self, seconds: float) -> None:
        with trio.move_on_after(max(seconds, 0)):
            await self._news.wait()
        self._news = trio.Event()

    def _ticket_for(self, response: MatchResponse | None, key: bytes) -> Ticket | None:
        ticket = Ticket.of(response, self._seat.https.dialler.address) if response else None
        if not ticket or bytes(ticket.assignment.client_wg_config.local_static_public) != key:
            return None
        if ticket.hops != self._hops:
            raise BeamError(f"the box gave a path of {ticket.hops} hop(s), not {self._hops}; upgrade it")
        return ticket

    async def _wait_for_cohort(self, key: bytes) -> Ticket:
        while not (ticket := self._ticket_for(self._pushed, key)):
            try:
                self._pushed = await self._seat.match(key, self._region, self._hops, failed=self._has_failed)
                if self._ticket_for(self._pushed, key):
                    continue
                raise BeamError("the box's assignment is for another key; upgrade beam")
            except RefusedError as error:
                if error.code == "admission.insufficient_cohort":
                    waiting, floor = (int(str(error.details.get(each) or 0)) for each in ("waiting", "floor"))
                    self._crowd = waiting, floor
                    self._tell(f"waiting for a crowd: {waiting} of {floor}")
                elif error.code in ("match.no_exit_available", "rate.limited"):
                    self._tell(str(error), is_problem=True)
                else:
                    raise
                await self._pause(max(_ASK_SECONDS, retry_after(error)))
        self._crowd = None
        return ticket

    async def _board(self, ticket: Ticket, private_key: bytes) -> str | None:
        """Returns why not. The switch opens to the new first hop before it closes to the old."""
        shelter, assignment = self._shelter, ticket.assignment
        await shelter.change(
            shelter.opening._replace(first_hops=shelter.opening.first_hops | {ticket.first_hop})
        )
        seconds = assignment.rotation_deadline.timestamp() - self._seat.box_time
        failure = await self._passage.enter(ticket, private_key, seconds)
        if used := self._passage.ticket:
            opening = shelter.opening._replace(
                first_hops=frozenset([used.first_hop]), addresses=used.addresses
            )
            await shelter.change(opening, used.resolver)
        else:
            await shelter.change(shelter.opening._replace(first_hops=frozenset()))
        return failure

    async def _ride(self) -> None:
        while True:
            private_key, self._rotated = generate_private_key(), set()
            ticket = await self._wait_for_cohort(public_key_of(private_key))
            if ticket.assignment.repool_at.timestamp() + 1 <= self._seat.box_time:
                raise BeamError(
                    "the cohort is over before it began, as a clock has jumped; it will be tried again"
                )
            if failure := await self._board(ticket, private_key):
                self._has_failed = True
                self._tell(f"{failure}; asking for another way", is_problem=True)
                continue
            assignment, self._told = ticket.assignment, ""
            where = "".join(f" in {each}" for each in assignment.exit_regions.values())
            self._tell(f"connected: a cohort of {assignment.size}, by {ticket.hops} hop(s) to an exit{where}")
            # The box's word comes first. This is for when it is lost.
            while (left := assignment.repool_at.timestamp() + 1 - self._seat.box_time) > 0:
                if assignment.cohort in self._rotated or not self._passage.is_open:
                    break
                await self._pause(min(left, _ASK_SECONDS))  # Trio's clock stops while the machine sleeps
            self._has_failed = not self._passage.is_open and left > 0

    def _take_event(self, message: str | bytes) -> None:
        try:
            event = msgspec.json.decode(message, type=Event)
        except (ValueError, RecursionError):
            return  # from a newer box
        if isinstance(event, CohortAssigned):
            self._pushed = event.assignment
        elif isinstance(event, CohortRotated):
            self._rotated = {*list(self._rotated)[-8:], event.rotation.old}
        else:
            raise BeamError(
                f"the box ended the session ({printable(event.reason[:200])}); it will be tried again"
            )
        self._news.set()

    async def _beat(self) -> None:
        while True:
            await trio.sleep(SILENCE_SECONDS / 3)
            await self._seat.heartbeat()

    async def _attend(self) -> None:
        """Until the seat is nearly over. Whatever breaks this, the tunnel goes on, and the next call matches
        anew: the box may have restarted, and know of no cohort."""
        await self._seat.take()
        assert self._seat.held
        with trio.move_on_after(max(self._seat.held.expires_at - self._seat.box_time - LEAST_LIFE, 1)):
            async with push_socket(self._seat, EVENTS_PATH, trio.sleep) as (socket, nursery):
                nursery.start_soon(self._beat)
                nursery.start_soon(self._ride)
                while True:
                    self._take_event(await socket.get_message())

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._passage.run)
            backoff = Backoff(_LONGEST_DELAY)
            while True:
                began = trio.current_time()
                try:
                    with ungrouped():
                        await self._attend()
                except BeamError as error:
                    self._crowd = None
                    self._tell(str(error), is_problem=True)
                    if isinstance(error, RefusedError) and error.code.startswith("token."):
                        await self._seat.forget()
                    self._seat.https.meet_again()
                    await trio.sleep(max(retry_after(error), backoff.after(trio.current_time() - began)))

    async def leave(self) -> None:
        self._passage.close()
        with contextlib.suppress(BeamError), trio.move_on_after(2):
            await self._seat.disconnect()
