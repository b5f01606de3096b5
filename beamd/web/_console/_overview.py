"""The console's first page: counts, the traffic graph, and what doctor finds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import trio
from quart import Response

from beamd.coordinator._doctor._finding import Finding
from beamd.coordinator._traffic import STEP_SECONDS, STEPS
from beamd.web._console._pages import Access, Pages
from beamd.web._console._visit import Visit

_LEAST_TOP = 12_500  # 100 kbit/s, so that keepalives do not look like a flood
_FRESH_SECONDS = 10


class Graph(NamedTuple):
    """Its lines are in a box of 100 by 100, with now at the right."""

    top: float
    lines: list[str]
    first_x: float
    latest: tuple[float, float]
    minutes: int


def _graph(rates: Sequence[tuple[float, float]]) -> Graph:
    bits = 8 * max(_LEAST_TOP, *map(max, rates or [(0, 0)]))
    top = (
        next(each for step in (1, 2, 4, 6, 8, 10) if (each := step * 10 ** int(math.log10(bits))) >= bits) / 8
    )
    places = [100 - 100 * (len(rates) - 1 - step) / (STEPS - 1) for step in range(len(rates))]
    lines = [
        " ".join(f"{x:.2f},{100 - 100 * rate[side] / top:.2f}" for x, rate in zip(places, rates, strict=True))
        for side in (0, 1)
    ]
    return Graph(
        top, lines, places[0] if places else 100, rates[-1] if rates else (0, 0), STEPS * STEP_SECONDS // 60
    )


class _Doctor:
    """One examination at a time, as each runs programs and may wait for DNS."""

    def __init__(self, pages: Pages) -> None:
        self._examine, self._turn = pages.commands.examine, trio.Lock()
        self._findings, self._until = list[Finding](), -math.inf

    async def findings(self) -> list[Finding]:
        async with self._turn:
            if trio.current_time() >= self._until:
                self._findings = await self._examine()
                self._until = trio.current_time() + _FRESH_SECONDS
        return self._findings


def declare(pages: Pages) -> None:
    services, doctor = pages.services, _Doctor(pages)

    async def figures() -> dict[str, object]:
        traffic = services.traffic
        return {
            "stats": await services.stats(),
            "graph": _graph(list(traffic.rates)),
            "totals": traffic.totals(),
        }

    @pages.page("/admin/", Access.ADMIN)
    async def overview(visit: Visit) -> Response:
        return visit.page("overview", status=await pages.commands.status(), **await figures())

    @pages.page("/admin/live", Access.ADMIN)
    async def live(visit: Visit) -> Response:
        return visit.page("live", **await figures())

    @pages.page("/admin/findings", Access.ADMIN)
    async def findings(visit: Visit) -> Response:
        return visit.page(
            "findings", findings=[each for each in await doctor.findings() if each.level != "ok"]
        )
