"""The list of bans, adding one, and lifting one."""

import time

from quart import Response

from beamd._times import parse_duration
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._rendering import counted, paged
from beamd.web._console._visit import Visit

_BANS = "/admin/bans"


def declare(pages: Pages) -> None:
    bans = pages.services.bans

    @pages.page(_BANS, Access.ADMIN)
    async def listing(visit: Visit) -> Response:
        return visit.page("bans", page=paged((await bans.list_all())[::-1], visit.args))

    def ask(visit: Visit) -> Question:
        whom = visit.text("target") + (", and everyone below them" if visit.text("tree") else "")
        consequence = "Every tunnel and session that this covers is cut at once. You can lift the ban later."
        return Question(
            f"Ban {whom}?",
            consequence,
            "Ban",
            "/admin/members" if visit.text("kind") == "member" else "/admin/devices",
        )

    @pages.action(_BANS, Access.ADMIN, listing, ask)
    async def ban(visit: Visit) -> Response:
        ends = time.time() + parse_duration(visit.text("expires")) if visit.text("expires") else None
        kind, reason = "member" if visit.text("kind") == "member" else "device", visit.text("reason") or None
        outcome = await bans.ban(kind, visit.text("target"), reason, ends, tree=bool(visit.text("tree")))
        said = f"Banned {visit.text('target')}, with {counted(outcome.devices, 'device')}"
        return visit.done(_BANS, "; ".join((said, *outcome.warnings)) + ".")

    def ask_lifting(visit: Visit) -> Question:
        return Question("Lift this ban?", "Its devices get the network back by themselves.", "Lift it", _BANS)

    @pages.action(f"{_BANS}/lift", Access.ADMIN, listing, ask_lifting)
    async def lift(visit: Visit) -> Response:
        outcome = await bans.lift_by_id(visit.text("id"))
        return visit.done(_BANS, "; ".join(("Lifted the ban", *outcome.warnings[:5])) + ".")
