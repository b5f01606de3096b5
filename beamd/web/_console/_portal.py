"""The member's page, and the invite that leads to it. Nothing here names another member."""

from quart import Response

from beamd.web._bodies import json_response
from beamd.web._console._devices import show_new_device
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._visit import Visit, redirect
from beamd.web._cookies import member_token, with_member_cookie
from beamd.wire._invites import JOIN_PATH, Invite

_HOME = "/me"


def _declare_doors(pages: Pages) -> None:
    services, portal, signing_in = pages.services, pages.services.portal, pages.services.signing_in

    @pages.page(f"{JOIN_PATH}<text>", Access.ANYONE)
    async def invite(visit: Visit, text: str) -> Response:
        """Looking spends nothing, as chat programs open links to preview them."""
        await pages.recognise_member(visit)
        terms = await portal.look_at(Invite.parse(text))
        return visit.page("join", needs_name=terms.member_id is None, invite=text)

    @pages.action(f"{JOIN_PATH}<text>/options", Access.ANYONE)
    async def options(visit: Visit, text: str) -> Response:
        await portal.look_at(Invite.parse(text))
        return json_response(await signing_in.begin_creation(visit.text("name")[:64] or "beamd member", []))

    @pages.action(f"{JOIN_PATH}<text>", Access.ANYONE, invite)
    async def accept(visit: Visit, text: str) -> Response:
        await pages.recognise_member(visit)
        passkey = await signing_in.finish_creation(visit.passkey) if visit.text("passkey") else None
        token = await portal.accept(Invite.parse(text), visit.text("name"), visit.account, passkey)
        await portal.sign_out(member_token(services))
        return with_member_cookie(services, redirect(_HOME), token)

    @pages.page(Access.MEMBER.value, Access.ANYONE)
    async def sign_in(visit: Visit) -> Response:
        return visit.page("member_sign_in")

    @pages.action(Access.MEMBER.value, Access.ANYONE, sign_in)
    async def with_passkey(visit: Visit) -> Response:
        passkey = await signing_in.finish_assertion(visit.passkey, as_admin=False)
        return with_member_cookie(services, redirect(_HOME), await portal.sign_in(passkey.account_id))

    def ask(visit: Visit) -> Question:
        consequence = (
            "Your devices stay connected. Without a passkey, you need a new invite to come back here."
        )
        return Question("Sign out?", consequence, "Sign out", _HOME)

    @pages.action(f"{_HOME}/sign-out", Access.MEMBER, ask=ask)
    async def sign_out(visit: Visit) -> Response:
        await portal.sign_out(member_token(services))
        return with_member_cookie(services, redirect(Access.MEMBER.value), "")


def declare(pages: Pages) -> None:
    portal, signing_in = pages.services.portal, pages.services.signing_in

    @pages.page(_HOME, Access.MEMBER)
    async def home(visit: Visit) -> Response:
        return visit.page(
            "me", places=await portal.places(visit.holder), passkeys=len(await portal.passkeys(visit.holder))
        )

    @pages.action(f"{_HOME}/add", Access.MEMBER, home)
    async def add(visit: Visit) -> Response:
        place, name, full_tunnel = visit.number("place"), visit.text("name"), bool(visit.text("full_tunnel"))
        return await show_new_device(
            visit, lambda key: portal.add_device(visit.holder, place, name, key, full_tunnel=full_tunnel)
        )

    def ask(visit: Visit) -> Question:
        consequence = "It loses the network at once. You can then add another in its place."
        return Question("Remove this device?", consequence, "Remove", _HOME)

    @pages.action(f"{_HOME}/remove", Access.MEMBER, home, ask)
    async def remove(visit: Visit) -> Response:
        return visit.done(
            _HOME, f"Removed {(await portal.remove_device(visit.holder, visit.number('place'))).name}."
        )

    @pages.action(f"{_HOME}/passkey/options", Access.MEMBER)
    async def options(visit: Visit) -> Response:
        return json_response(
            await signing_in.begin_creation("beamd member", await portal.passkeys(visit.holder))
        )

    @pages.action(f"{_HOME}/passkey", Access.MEMBER, home)
    async def add_passkey(visit: Visit) -> Response:
        await portal.add_passkey(visit.holder, await signing_in.finish_creation(visit.passkey))
        return visit.done(_HOME, "Your passkey now opens this page.")

    _declare_doors(pages)
