"""An exit: the seats' own interface, port, firewall and DNS, run under Trio."""

import contextlib
import logging
import math
from collections.abc import Callable, Iterable
from typing import Self

import trio

from beamd._errors import BeamError
from beamd._settings._schema import Settings
from beamd.host._changes import watch_host
from beamd.host._forwarding import Forwarding
from beamd.naming._resolver import Resolver
from beamd.relay._door import Door
from beamd.relay._exit_host import ExitHost
from beamd.relay._forwarder import describe_node
from beamd.relay._station import taken_port
from beamd.wire._addresses import PRIVATE_NETWORKS, Network
from beamd.wire._base64 import encode_bytes
from beamd.wire._bibeam import MTU, node_id_of, seat_addresses
from beamd.wire._leases import ExitOffer, Orders, RelayRegistration
from beamd.wireguard._interface import Interface
from beamd.wireguard._loop import now

_log = logging.getLogger(__name__)

_SWEEP_SECONDS, _RETRY_SECONDS = 1, 3


class Exit:
    """Making one blocks, and raises if its port, interface or subnet is taken."""

    def __init__(
        self,
        settings: Settings,
        relay_id: str,
        box_time: Callable[[], float],
        forwarding: Forwarding | None = None,
        wireguard_port: int | None = None,
    ) -> None:
        self.on_spent: Callable[[set[str]], None] = lambda cohorts: None
        """Called each second with the cohorts in which a seat has passed the byte cap, if any."""
        self._settings, self._relay_id = settings, relay_id
        self._host, self._resolver = (
            ExitHost(settings.exit, settings.udp_ports(wireguard_port), forwarding),
            Resolver(),
        )
        self._host.refuse_collision()
        self._closed: frozenset[Network] = frozenset()
        self._host_problem: str | None = None
        self._work = trio.Event()
        with contextlib.ExitStack() as undo:
            self._interface = undo.enter_context(
                Interface(settings.exit.interface, offload=settings.wireguard.offload, mtu=MTU)
            )
            try:
                self._interface.listen(settings.exit.port)
            except OSError as error:
                raise taken_port("exit", "exit.port", settings.exit.port, error) from None
            undo.pop_all()
        self.engine, self._interface.on_lost = self._interface.device.engine, self._disturbed
        self._door = Door(self._interface.device, node_id_of(relay_id), settings.exit.subnet, box_time)
        self.configure(settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """The rules go last, so that nothing is ever forwarded unfiltered."""
        self._interface.__exit__()
        self._host.leave()

    @property
    def problem(self) -> str | None:
        return self._host_problem or self._resolver.problem

    @property
    def is_carrying(self) -> bool:
        return self._door.is_open

    @property
    def sessions(self) -> int:
        return len(self._door.seats)

    @property
    def carried_bytes(self) -> int:
        counters = self.engine.counters()
        return counters["received_bytes"] + counters["sent_bytes"]

    def describe(self, host: str) -> RelayRegistration:
        settings, described = self._settings.exit, describe_node(self._settings.exit, self._relay_id, host)
        keys = map(encode_bytes, (self._interface.device.public_key or b"", self._door.public_key))
        described.exit = ExitOffer(next(keys), next(keys), str(settings.subnet), settings.seat_mbps)
        return described

    def configure(self, settings: Settings) -> None:
        self._settings, self._door.max_seats = settings, settings.exit.max_seats
        self.engine.set_peer_rate(settings.exit.seat_mbps * 125_000)
        self._resolver.upstreams = settings.dns.upstreams
        # Zones with nothing in them, so that the host's own resolver is not asked for such names either.
        self._resolver.names.set_zones(settings.dns.domain, [*PRIVATE_NETWORKS, settings.exit.subnet])
        self._disturbed()

    def close_to_seats(self, networks: Iterable[Network]) -> None:
        """Beside those that always are. It replaces the last call's."""
        if (closed := frozenset(networks)) != self._closed:
            self._closed = closed
            self._disturbed()

    def obey(self, orders: Orders) -> None:
        self._door.obey(orders, now())

    def _disturbed(self) -> None:
        self._work.set()

    async def _match_host(self, nursery: trio.Nursery) -> None:
        try:
            await trio.to_thread.run_sync(self._host.match_rules, self._closed)
        except (BeamError, OSError):
            self._door.close()
            raise
        self._interface.ensure_tun(MTU)
        await trio.to_thread.run_sync(self._host.match_link)
        self._resolver.listen_on([seat_addresses(self._settings.exit.subnet, 1)[0].ip], nursery)
        self._door.is_open = True

    async def _sweep(self) -> None:
        while True:
            await trio.sleep(min(max(self._door.next_end - now(), 0), _SWEEP_SECONDS))
            if spent := self._door.sweep(now()):
                self.on_spent(spent)

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            await nursery.start(watch_host, self._disturbed)
            nursery.start_soon(self._interface.run)
            nursery.start_soon(self._sweep)
            while True:
                self._work, problem = trio.Event(), None
                try:
                    await self._match_host(nursery)
                except (BeamError, OSError) as error:
                    if (problem := f"the exit carries nothing: {error}") != self._host_problem:
                        _log.error("%s", problem)
                self._host_problem = problem
                with trio.move_on_after(_RETRY_SECONDS if problem else math.inf):
                    await self._work.wait()
