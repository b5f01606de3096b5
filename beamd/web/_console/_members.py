"""Members and their tree, invites, and bans."""

import time
from collections import defaultdict
from collections.abc import Awaitable, Callable

from quart import Response
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._times import parse_duration
from beamd.identity import _members
from beamd.identity._accounts import count_places
from beamd.identity._passkeys import read_passkeys
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._rendering import PAGE_SIZE, counted, paged
from beamd.web._console._visit import Visit
from beamd.wire._admin import CreateInvite
from beamd.wire._leases import ROLES
from beamd.wire._reports import MemberReport

_MEMBERS, _INVITES, _BANS = "/admin/members", "/admin/invites", "/admin/bans"


def _as_tree(members: list[MemberReport]) -> list[tuple[MemberReport, int]]:
    """Each with its depth, below its inviter."""
    invitees = defaultdict(list)
    for member in reversed(members):
        invitees[member.inviter].append(member)
    rows, pending = [], [(each, 0) for each in invitees[None]]
    while pending:
        rows.append(row := pending.pop())
        pending += ((each, row[1] + 1) for each in invitees[row[0].name])
    return rows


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


def _declare_members(pages: Pages) -> None:
    services = pages.services

    @pages.page(_MEMBERS, Access.ADMIN)
    async def members(visit: Visit) -> Response:
        words, rows = visit.args.get("q", "").strip().lower(), _as_tree(await services.members.list_all())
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


def _invite_request(visit: Visit) -> CreateInvite:
    kind, uses, seconds = visit.text("kind"), visit.number("uses"), parse_duration(visit.text("expires"))
    if kind in ROLES:
        return CreateInvite(None, False, None, [], uses, seconds, kind)
    if kind not in ("new", "member"):
        raise RefusedError("that is no kind of invite; choose one from the list")
    if visit.text("attester") and not visit.text("gated"):
        raise RefusedError("only a gated device has an attester; tick the box, or clear the key")
    member, name, attester = (visit.text(each) or None for each in ("member", "name", "attester"))
    return CreateInvite(
        member,
        kind == "new",
        name,
        visit.words("groups"),
        uses,
        seconds,
        None,
        bool(visit.text("gated")),
        attester,
    )


def _declare_invites(pages: Pages) -> None:
    invites = pages.services.invites

    @pages.page(_INVITES, Access.ADMIN)
    async def listing(visit: Visit) -> Response:
        newest = reversed(await invites.list_all())
        return visit.page(
            "invites", page=paged(sorted(newest, key=lambda each: each.state != "open"), visit.args)
        )

    @pages.page("/admin/new-invite", Access.ADMIN)
    async def new_invite(visit: Visit) -> Response:
        return visit.page("new_invite")

    @pages.action("/admin/new-invite", Access.ADMIN, new_invite)
    async def create(visit: Visit) -> Response:
        issued = await invites.create(_invite_request(visit))
        return visit.done(f"{_INVITES}/{issued.invite.id}/link", "Made the invite.")

    @pages.page(f"{_INVITES}/<invite_id>/link", Access.ADMIN)
    async def show(visit: Visit, invite_id: str) -> Response:
        return visit.page("invite", issued=await invites.show(invite_id))

    def ask(visit: Visit, invite_id: str) -> Question:
        return Question(
            "Revoke this invite?", "Its link stops working. Whoever has joined stays.", "Revoke", _INVITES
        )

    @pages.action(f"{_INVITES}/<invite_id>/revoke", Access.ADMIN, ask=ask)
    async def revoke(visit: Visit, invite_id: str) -> Response:
        await invites.revoke(invite_id)
        return visit.done(_INVITES, "Revoked the invite.")


def _declare_bans(pages: Pages) -> None:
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
            _MEMBERS if visit.text("kind") == "member" else "/admin/devices",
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


def declare(pages: Pages) -> None:
    _declare_members(pages)
    _declare_invites(pages)
    _declare_bans(pages)
