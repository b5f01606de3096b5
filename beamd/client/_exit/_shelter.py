"""Keeps the kill switch, the routes and DNS as they should be, also when others disturb them."""

import logging
import math

import trio

from beamd._errors import BeamError
from beamd.client._exit._switch import Opening, Switch
from beamd.client._names import Names, service_on
from beamd.host._changes import watch_host
from beamd.wire._addresses import Address
from beamd.wire._bibeam import MTU
from beamd.wireguard._interface import Interface

_log = logging.getLogger(__name__)

_RETRY_SECONDS = 3


class Shelter:
    def __init__(self, interface: Interface, switch: Switch, opening: Opening, names: Names | None) -> None:
        self.opening, self._interface, self._switch, self._names = opening, interface, switch, names
        self._resolver: Address | None = None
        self._failure: str | None = None
        self._work, self._matching = trio.Event(), trio.Lock()
        interface.on_lost = self._disturbed

    @property
    def problems(self) -> list[str]:
        return list(filter(None, (self._failure, self._names.problem if self._names else None)))

    def _disturbed(self) -> None:
        self._work.set()

    async def change(self, opening: Opening, resolver: Address | None = None) -> None:
        """It is in force when this returns."""
        if (opening, resolver := resolver or self._resolver) != (self.opening, self._resolver):
            self.opening, self._resolver = opening, resolver
            await self._match()

    async def _match(self) -> None:
        async with self._matching:
            try:
                await trio.to_thread.run_sync(self._switch.match_rules, self.opening)
                self._interface.ensure_tun(MTU)
                await trio.to_thread.run_sync(self._switch.match_routes, self.opening)
                if self._names and self._resolver:
                    self._names.want(service_on(self._interface.name, self._resolver, "", for_all_names=True))
            except (BeamError, OSError) as error:
                if str(error) != self._failure:
                    _log.warning("%s", error)
                if not self._failure:
                    self._disturbed()
                self._failure = str(error)
            else:
                self._failure = None

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            await nursery.start(watch_host, self._disturbed)
            if self._names:
                nursery.start_soon(self._names.run)
            while True:
                self._work = trio.Event()
                await self._match()
                with trio.move_on_after(_RETRY_SECONDS if self._failure else math.inf):
                    await self._work.wait()
