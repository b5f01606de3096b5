"""The UDP relay: a packet loop of its own, with no TUN device, run under Trio."""

import logging
import math
from collections.abc import Callable
from typing import Self

import trio

from beamd._errors import BeamError
from beamd._settings._schema import Relay
from beamd.native import _engine
from beamd.relay._udp_gate import Gate
from beamd.wire._leases import TAKES_ORDERS, Capacity, Endpoint, RelayRegistration
from beamd.wireguard._loop import now, run_loop
from beamd.wireguard._path import Path
from beamd.wireguard._sockets import UdpSockets

_log = logging.getLogger(__name__)

_SWEEP_SECONDS = 5


def describe_relay(settings: Relay, relay_id: str, host: str) -> RelayRegistration:
    endpoints = [Endpoint(host, settings.public_port or settings.port)]
    capacity = Capacity(settings.max_sessions, settings.capacity_mbps)
    return RelayRegistration(relay_id, endpoints, capacity, settings.region, features=["udp", TAKES_ORDERS])


class UdpRelay:
    def __init__(
        self, settings: Relay, relay_id: str, box_time: Callable[[], float], *, offload: bool
    ) -> None:
        try:
            self._sockets = UdpSockets(settings.port, offload=offload)
        except OSError as error:
            raise BeamError(
                f"the relay cannot listen on UDP port {settings.port}: {error.strerror}; "
                "stop the program that has it or set relay.port, and restart beamd"
            ) from None
        self.engine = _engine.Engine(offload)
        self.engine.hear(_engine.HEAR_RELAY)
        self.engine.set_sockets(*self._sockets.descriptors)
        self.gate = Gate(self.engine, relay_id, box_time)
        self.configure(settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.set_sockets(-1, -1)
        self._sockets.close()

    def configure(self, settings: Relay) -> None:
        self.gate.require_proof, self.gate.max_sessions = settings.require_proof, settings.max_sessions

    async def run(self) -> None:
        await run_loop(self.engine, "relay", self._decide)

    async def _decide(self) -> None:
        sweep_at = 0.0
        while True:
            with trio.move_on_after(max(0, sweep_at - now()) if self.gate.sessions else math.inf):
                await trio.lowlevel.wait_readable(self.engine)
            try:
                if now() >= sweep_at:
                    sweep_at = now() + _SWEEP_SECONDS
                    self.gate.sweep(now())
                for message, path in self.engine.take_events()[2]:
                    self.gate.receive(message, Path(*path), now())
            except Exception:
                _log.exception("the relay failed on a lease")
