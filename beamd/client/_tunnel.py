"""Makes the interface and the host match the latest view, and again when they are disturbed."""

import logging
import math
from collections.abc import Callable

import trio

from beamd._errors import BeamError
from beamd.client._machine import MTU, Machine
from beamd.client._names import Names, service_on
from beamd.client._view import View
from beamd.wireguard._interface import Interface

_log = logging.getLogger(__name__)

_RETRY_SECONDS = 3


class Tunnel:
    def __init__(
        self,
        interface: Interface,
        machine: Machine,
        names: Names | None,
        repair_peers: Callable[[bool], None],
    ) -> None:
        self.interface, self._machine, self._names = interface, machine, names
        self._repair_peers = repair_peers
        """Told whether the firewall is as it should be."""
        self.problems: list[str] = []
        self._wanted: tuple[View, bool, bool] | None = None
        self._work, self._next_pass = trio.Event(), trio.Event()
        interface.on_lost = self.disturbed

    def want(self, view: View, *, full_tunnel: bool, admitted: bool) -> None:
        """One that is not `admitted` keeps its routes, so that a full tunnel does not fall open."""
        if self._wanted != (wanted := (view, full_tunnel, admitted)):
            self._wanted = wanted
            self._work.set()

    def disturbed(self) -> None:
        self._work.set()

    async def settle(self) -> None:
        self._work.set()
        await self._next_pass.wait()

    async def _pass(self, view: View, full_tunnel: bool, admitted: bool) -> list[str]:
        dns_inside = bool(full_tunnel and self._names and self._names.can_register())
        try:
            await trio.to_thread.run_sync(
                lambda: self._machine.match_rules(view, full_tunnel=full_tunnel, dns_inside=dns_inside)
            )
        except (BeamError, OSError):
            self._repair_peers(False)
            raise
        self.interface.ensure_tun(MTU)
        self._repair_peers(True)
        warnings = await trio.to_thread.run_sync(
            lambda: self._machine.match_routes(view, full_tunnel=full_tunnel)
        )
        if self._names:
            service = service_on(
                self.interface.name, view.box_addresses[0], view.domain, for_all_names=full_tunnel
            )
            self._names.want(service if admitted or full_tunnel else None)
        return warnings

    async def run(self) -> None:
        failed = False
        while True:
            with trio.move_on_after(_RETRY_SECONDS if failed else math.inf):
                await self._work.wait()
            done, self._work, self._next_pass = self._next_pass, trio.Event(), trio.Event()
            try:
                problems, failed = await self._pass(*self._wanted) if self._wanted else [], False
            except (BeamError, OSError) as error:
                problems, failed = [str(error)], True
            for problem in set(problems) - set(self.problems):
                _log.warning("%s", problem)
            self.problems = problems
            done.set()
