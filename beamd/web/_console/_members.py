"""The tree of members, and each one's page."""

from collections.abc import Awaitable, Callable

from quart import Response
from sqlite_utils import Database

from beamd.identity import _members
from beamd.identity._accounts import count_places
from beamd.identity._passkeys import read_passkeys
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._rendering import PAGE_SIZE, paged
from beamd.web._console._visit import Visit
from beamd.wire._reports import as_tree

_MEMBERS = "/admin/members"


def _declare_member_changes(pages: Pages, back: Callable[..., Awaitable[Response]]) -> None:
    members, one = pages.services.members, f"{_MEMBERS}/<name>"

    @pages.action(f"{one}/allowance", Access.ADMIN, back)
    async def allowance(visit: Visit, name: str) -> Response:
        member = await members.allow(name, visit.number("allowance"))
        return visit.done(f"{_MEMBERS}/{member.name}", "Saved the allowance.")

    def ask_closing(visit: Visit, name: str) -> Question:
        consequence = "Their devices stay. They need a new invite to add or remove one from a browser."
        return Question(f"Close the page of {name}?", consequence, "Close it", f"{_MEMBERS}/{name}")

    @pages.action(f"{one}/sign-out", Access.ADMIN, back, ask_closing)
    async def sign_out(visit: Visit, name: str) -> Response:
        await members.sign_out(name)
        return visit.done(_MEMBERS, f"Closed the page of {name}.")

    def ask_removal(visit: Visit, name: str) -> Question:
        consequence = "Their devices and invites go too. Those whom they invited move up to their inviter."
        return Question(f"Remove {name}?", consequence, "Remove", f"{_MEMBERS}/{name}")

    @pages.action(f"{one}/remove", Access.ADMIN, back, ask_removal)
    async def remove(visit: Visit, name: str) -> Response:
        return visit.done(_MEMBERS, f"Removed {(await members.remove(name, with_devices=True)).name}.")


def declare(pages: Pages) -> None:
    services = pages.services

    @pages.page(_MEMBERS, Access.ADMIN)
    async def members(visit: Visit) -> Response:
        words, rows = visit.sought, as_tree(await services.members.list_all())
        found = [(each, 0) for each, _ in rows if words in each.name] if words else rows
        return visit.page("members", page=paged(found, visit.args))

    @pages.page(f"{_MEMBERS}/<name>", Access.ADMIN)
    async def member(visit: Visit, name: str) -> Response:
        def read(db: Database) -> dict[str, object]:
            [report] = _members.read_members(
                db, _members.member_name_of(db, member_id := _members.find_member(db, name))
            )
            shown = _members.devices_of(db, member_id)[:PAGE_SIZE]
            return {
                "member": report,
                "below": len(_members.with_invitees(db, member_id)) - 1,
                "devices": [each for each in map(services.reconciler.devices.get, shown) if each],
                "passkeys": read_passkeys(db, "member = ? AND opens != 'console'", report.name)[:PAGE_SIZE],
                "places": count_places(db, member_id),
            }

        return visit.page("member", **await services.store.read(read))

    _declare_member_changes(pages, member)
