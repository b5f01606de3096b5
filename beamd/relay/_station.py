"""What a relay and a forwarder share: a packet loop of their own, with no TUN device, run under Trio."""

import logging
import math
from collections.abc import Sized
from typing import Protocol, Self

import trio

from beamd._errors import BeamError
from beamd.native import _engine
from beamd.wireguard._loop import now, run_loop
from beamd.wireguard._path import Path
from beamd.wireguard._sockets import UdpSockets

_log = logging.getLogger(__name__)

_SWEEP_SECONDS = 5


class _Gate(Protocol):
    @property
    def sessions(self) -> Sized: ...

    def sweep(self, now: float) -> None: ...

    def receive(self, message: bytes, path: Path, now: float, /) -> None: ...


def taken_port(role: str, setting: str, port: int, error: OSError) -> BeamError:
    return BeamError(
        f"the {role} cannot listen on UDP port {port}: {error.strerror}; "
        f"stop the program that has it or set {setting}, and restart beamd"
    )


class Station:
    gate: _Gate
    problem: str | None = None

    def __init__(self, role: str, setting: str, port: int, hearing: int, *, offload: bool) -> None:
        try:
            self._sockets = UdpSockets(port, offload=offload)
        except OSError as error:
            raise taken_port(role, setting, port, error) from None
        self.engine, self._role, self._wait = _engine.Engine(offload), role, trio.CancelScope()
        self.engine.hear(hearing)
        self.engine.set_sockets(*self._sockets.descriptors)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.engine.set_sockets(-1, -1)
        self._sockets.close()

    @property
    def sessions(self) -> int:
        return len(self.gate.sessions)

    @property
    def carried_bytes(self) -> int:
        return self.engine.counters()["relay_forwarded_bytes"]

    def _wake(self) -> None:
        self._wait.cancel()

    async def run(self) -> None:
        await run_loop(self.engine, self._role, self._decide)

    async def _decide(self) -> None:
        sweep_at = 0.0
        while True:
            with trio.move_on_after(max(0, sweep_at - now()) if self.sessions else math.inf) as self._wait:
                await trio.lowlevel.wait_readable(self.engine)
            try:
                if now() >= sweep_at:
                    sweep_at = now() + _SWEEP_SECONDS
                    self.gate.sweep(now())
                for message, path in self.engine.take_events()[2]:
                    self.gate.receive(message, Path(*path), now())
            except Exception:
                _log.exception("the %s failed on a message", self._role)
