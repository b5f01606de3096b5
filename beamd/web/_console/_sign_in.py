"""Signing in to the console and out, and the admin's passkeys."""

import time

from quart import Response

from beamd._errors import RefusedError
from beamd.identity._audit import ADMIN
from beamd.identity._passkeys import read_passkeys, remove_passkey
from beamd.web._bodies import json_response
from beamd.web._console._pages import Access, Pages, Question
from beamd.web._console._visit import Visit, redirect
from beamd.web._cookies import member_token, with_admin_cookie

_PASSKEYS = "/admin/passkeys"


def _declare_doors(pages: Pages) -> None:
    services = pages.services

    def signed_in(visit: Visit, how: str) -> Response:
        services.sightings.note(time.time(), "login", ADMIN, ADMIN, f"from {visit.caller.address}, by {how}")
        return with_admin_cookie(services, redirect("/admin/"), signed_in=True)

    @pages.page("/", Access.ANYONE)
    async def front(visit: Visit) -> Response:
        return redirect("/me" if member_token(services) else "/admin/")

    @pages.page("/admin", Access.ANYONE)
    async def without_slash(visit: Visit) -> Response:
        return redirect("/admin/")

    @pages.page(Access.ADMIN.value, Access.ANYONE)
    async def sign_in(visit: Visit) -> Response:
        return visit.page("sign_in")

    @pages.action(Access.ADMIN.value, Access.ANYONE, sign_in)
    async def with_key_or_passkey(visit: Visit) -> Response:
        if visit.text("passkey"):
            await services.signing_in.finish_assertion(visit.passkey, as_admin=True)
            return signed_in(visit, "passkey")
        try:
            visit.caller.admit_console_key(visit.text("key"))
        except RefusedError as error:
            if error.code == "unauthorized":
                raise RefusedError(
                    "that is not the admin key; check that it was copied whole", error.code
                ) from None
            raise
        return signed_in(visit, "key")

    @pages.page("/admin/enter/<code>", Access.ANYONE)
    async def link(visit: Visit, code: str) -> Response:
        """A chat program's preview must not use the link up."""
        return visit.page("enter")

    @pages.action("/admin/enter/<code>", Access.ANYONE)
    async def with_link(visit: Visit, code: str) -> Response:
        services.signing_in.take_code(code)
        return signed_in(visit, "link")

    @pages.action("/passkey-challenge", Access.ANYONE)
    async def challenge(visit: Visit) -> Response:
        return json_response(services.signing_in.begin_assertion())

    @pages.action("/admin/sign-out", Access.ADMIN)
    async def sign_out(visit: Visit) -> Response:
        await services.sessions.end(visit.caller.session)
        return with_admin_cookie(services, redirect(Access.ADMIN.value), signed_in=False)


def _declare_passkeys(pages: Pages) -> None:
    store, signing_in = pages.services.store, pages.services.signing_in

    @pages.page(_PASSKEYS, Access.ADMIN)
    async def passkeys(visit: Visit) -> Response:
        current = {each.id for each in await signing_in.admin_passkeys()}
        found = await store.read(lambda db: read_passkeys(db, "opens = 'console'"))
        return visit.page("passkeys", passkeys=[each for each in found if each.id in current])

    @pages.action(f"{_PASSKEYS}/options", Access.ADMIN)
    async def options(visit: Visit) -> Response:
        return json_response(
            await signing_in.begin_creation("beamd admin", await signing_in.admin_passkeys())
        )

    @pages.action(_PASSKEYS, Access.ADMIN, passkeys)
    async def add(visit: Visit) -> Response:
        if not ((label := visit.text("label") or "passkey").isprintable() and len(label) <= 64):
            raise RefusedError("a passkey's name is one line of at most 64 characters; shorten it")
        await signing_in.add_admin_passkey(label, await signing_in.finish_creation(visit.passkey))
        return visit.done(_PASSKEYS, "The passkey now opens this console.")

    def ask(visit: Visit) -> Question:
        return Question("Remove this passkey?", "It will open nothing on this box.", "Remove", _PASSKEYS)

    @pages.action(f"{_PASSKEYS}/remove", Access.ADMIN, ask=ask)
    async def remove(visit: Visit) -> Response:
        gone = await store.write(lambda db: remove_passkey(db, visit.text("id")))
        return visit.done(
            _PASSKEYS if gone.opens == "console" else f"/admin/members/{gone.member}", "Removed the passkey."
        )


def declare(pages: Pages) -> None:
    _declare_doors(pages)
    _declare_passkeys(pages)
