"""The list of devices, adding one, and each one's page."""

from collections.abc import Awaitable, Callable

from quart import Response

from beamd.coordinator._reconciler import Reconciler
from beamd.identity._devices import Device
from beamd.web._console._map import links_of, path_to_box
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._rendering import paged
from beamd.web._console._visit import Visit
from beamd.wire._admin import AddDevice
from beamd.wire._keys import encode_key, generate_private_key, public_key_of
from beamd.wire._reports import AddedDevice
from beamd.wireguard._client_file import render_client_file

_LIST = "/admin/devices"
_LONGEST_TUNNEL_NAME = 15


async def show_new_device(visit: Visit, add: Callable[[str], Awaitable[AddedDevice]]) -> Response:
    """`add` gets the public key. A private key that is made here goes into this answer alone."""
    private_key = None if visit.is_admin and visit.text("public_key") else generate_private_key()
    added = await add(encode_key(public_key_of(private_key)) if private_key else visit.text("public_key"))
    return visit.page(
        "device_added",
        device=added.device,
        file=render_client_file(added.client, private_key),
        file_name=f"{added.device.name[:_LONGEST_TUNNEL_NAME]}.conf",
        has_key=bool(private_key),
        warnings=added.warnings if visit.is_admin else [],
    )


def _matches(reconciler: Reconciler, device: Device, words: str, state: str) -> bool:
    if words and not any(
        words in each for each in (device.name, device.member or "", *device.groups, str(device.address))
    ):
        return False
    if state == "cut-off":
        return device.is_cut_off
    return not state or reconciler.tunnels.is_online(device) == (state == "online")


def _declare_changes(pages: Pages, back: Callable[..., Awaitable[Response]]) -> None:
    services, one = pages.services, f"{_LIST}/<name>"

    def asking(title: str, consequence: str, button: str) -> Callable[..., Question]:
        return lambda visit, name: Question(title.format(name), consequence, button, f"{_LIST}/{name}")

    @pages.action(f"{one}/groups", Access.ADMIN, back)
    async def groups(visit: Visit, name: str) -> Response:
        device = await services.devices.set_groups(name, visit.words("groups"))
        return visit.done(f"{_LIST}/{device.name}", "Saved the groups.")

    removal = asking("Remove {}?", "Its traffic is cut at once, and its key is of no more use.", "Remove")

    @pages.action(f"{one}/remove", Access.ADMIN, back, removal)
    async def remove(visit: Visit, name: str) -> Response:
        return visit.done(_LIST, f"Removed {(await services.devices.remove(name)).name}.")

    gating = asking("Gate {}?", "It has the network only while it reports a passing score.", "Gate")

    @pages.action(f"{one}/gate", Access.ADMIN, back, gating)
    async def gate(visit: Visit, name: str) -> Response:
        gated = await services.gates.gate(name, visit.text("attester") or None)
        return visit.done(f"{_LIST}/{gated.name}", f"{gated.name} is gated.")

    ungating = asking("Stop checking {}?", "It keeps the network whatever its score.", "Stop checking")

    @pages.action(f"{one}/ungate", Access.ADMIN, back, ungating)
    async def ungate(visit: Visit, name: str) -> Response:
        name = await services.gates.ungate(name)
        return visit.done(f"{_LIST}/{name}", f"{name} is not gated any more.")


def declare(pages: Pages) -> None:
    services, reconciler = pages.services, pages.services.reconciler

    @pages.page(_LIST, Access.ADMIN)
    async def devices(visit: Visit) -> Response:
        words, state = visit.sought, visit.args.get("state", "")
        found = [each for each in reconciler.devices.values() if _matches(reconciler, each, words, state)]
        page = paged(sorted(found, key=lambda each: each.name), visit.args)
        rows = [(services.devices.report(each), path_to_box(reconciler, each)) for each in page.items]
        return visit.page("devices", page=page, rows=rows, has_any=bool(reconciler.devices))

    @pages.page("/admin/new-device", Access.ADMIN)
    async def new_device(visit: Visit) -> Response:
        return visit.page("new_device")

    @pages.action("/admin/new-device", Access.ADMIN, new_device)
    async def add(visit: Visit) -> Response:
        terms = bool(visit.text("full_tunnel")), visit.text("member") or None, visit.words("groups")
        return await show_new_device(
            visit, lambda key: services.devices.add(AddDevice(visit.text("name"), key, *terms))
        )

    @pages.page(f"{_LIST}/<name>", Access.ADMIN)
    async def device(visit: Visit, name: str) -> Response:
        report = await services.devices.show(name)
        known = reconciler.device_named(report.name)
        return visit.page(
            "device",
            device=report,
            path=known and path_to_box(reconciler, known),
            links=links_of(reconciler, known) if known else [],
            gate=await services.gates.show(name) if report.gated else None,
        )

    _declare_changes(pages, device)
