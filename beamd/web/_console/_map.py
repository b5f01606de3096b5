"""Who is connected to whom, and how."""

import math
from typing import NamedTuple

from quart import Response

from beamd.coordinator._reconciler import Reconciler
from beamd.identity._devices import BOX_NAME, Device
from beamd.web._console._pages import Access, Pages
from beamd.web._console._rendering import paged
from beamd.web._console._visit import Visit

_MOST_DRAWN, _RADIUS = 24, 160


class Link(NamedTuple):
    one: str
    other: str
    path: str


def path_to_box(reconciler: Reconciler, device: Device) -> str | None:
    if not reconciler.tunnels.is_online(device):
        return None
    return "websocket" if reconciler.tunnels.is_piped(device) else "direct"


def links_of(reconciler: Reconciler, device: Device) -> list[Link]:
    """The machines that it talks to end to end, by its own word."""
    paths = reconciler.feeds.paths_of(device.id).items()
    return sorted(Link(device.name, reconciler.devices[peer].name, path) for peer, path in paths)


def _all_links(reconciler: Reconciler) -> list[Link]:
    """Those between machines first."""
    between, to_box = {}, []
    for device in reconciler.devices.values():
        if path := path_to_box(reconciler, device):
            to_box.append(Link(device.name, BOX_NAME, path))
        for link in links_of(reconciler, device):
            between[min(link[:2]), max(link[:2])] = link.path
    return [*sorted(Link(*pair, path) for pair, path in between.items()), *sorted(to_box)]


def _layout(names: list[str]) -> dict[str, tuple[float, float]]:
    """A ring around the box."""
    angles = (math.tau * (number + 0.5) / len(names) - math.pi / 2 for number in range(len(names)))
    ring = ((round(_RADIUS * math.cos(each), 1), round(_RADIUS * math.sin(each), 1)) for each in angles)
    return dict(zip(names, ring, strict=True)) | {BOX_NAME: (0, 0)}


def declare(pages: Pages) -> None:
    @pages.page("/admin/map", Access.ADMIN)
    async def network_map(visit: Visit) -> Response:
        words, every = visit.sought, _all_links(pages.services.reconciler)
        links = [
            each for each in every if words in each.one or (words in each.other and each.other != BOX_NAME)
        ]
        names = [
            each for each in dict.fromkeys(name for link in links for name in link[:2]) if each != BOX_NAME
        ]
        places = _layout(names[:_MOST_DRAWN])
        drawn = [each for each in every if each.one in places and each.other in places]
        return visit.page(
            "map",
            page=paged(links, visit.args),
            places=places,
            drawn=drawn,
            left_out=len(names[_MOST_DRAWN:]),
            has_any=bool(every),
        )
