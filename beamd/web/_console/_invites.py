"""The list of invites, making one, and revoking one."""

from quart import Response

from beamd._errors import RefusedError
from beamd._times import parse_duration
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._rendering import paged
from beamd.web._console._visit import Visit
from beamd.wire._admin import CreateInvite
from beamd.wire._leases import ROLES

_INVITES = "/admin/invites"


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


def declare(pages: Pages) -> None:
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
