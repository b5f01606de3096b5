"""Freebird's admin routes for users, invitations and the audit log."""

import contextlib
import time

import msgspec
from quart import Response
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.coordinator._user_admin import find_user
from beamd.identity import _freebird_views as views
from beamd.identity._freebird_views import InvitationFilter, Window
from beamd.identity._invites import id_of
from beamd.web._api import Api
from beamd.web._exports import export
from beamd.web._guard import Caller, Credential
from beamd.wire import _freebird_admin as messages
from beamd.wire._base64 import decode_bytes


def _number(typed: str, name: str) -> int:
    if not (typed.isascii() and typed.isdigit() and len(typed) <= 18):
        raise RefusedError(f"{name} is {typed[:40]!r}; give a whole number that is not negative")
    return int(typed)


def _window(offset: str, limit: str, most: int) -> Window:
    return Window(_number(offset, "offset"), min(max(_number(limit, "limit"), 1), most))


def _page(window: Window, total: int) -> tuple[int, int, int, bool]:
    return total, window.offset, window.limit, window.offset + window.limit < total


def _declare_users(api: Api) -> None:
    services, store = api.services, api.services.store

    @api.route("GET", "/admin/users", Credential.CONSOLE)
    async def list_users(caller: Caller, offset: str = "0", limit: str = "50") -> messages.Users:
        """The members, newest first, up to 100 at a time."""
        window = _window(offset, limit, 100)
        rows, total = await store.read(lambda db: views.read_users(db, time.time(), window))
        return messages.Users(*_page(window, total), rows)

    @api.route("GET", "/admin/users/{user_id}", Credential.CONSOLE)
    async def show_user(caller: Caller, user_id: str) -> messages.UserDetails:
        """One, with their invitations and invitees."""
        return await store.read(
            lambda db: views.read_user(db, services.files, time.time(), find_user(db, user_id))
        )

    @api.route("POST", "/admin/users/ban", Credential.CONSOLE)
    async def ban_user(caller: Caller, body: messages.UserBan) -> messages.UsersBanned:
        """Ban a member, with their devices; with `ban_tree`, all below them too."""
        return messages.UsersBanned(body.user_id, await services.users.ban(body.user_id, tree=body.ban_tree))

    @api.route("POST", "/admin/bootstrap/add", Credential.CONSOLE)
    async def bootstrap_user(caller: Caller, body: messages.Bootstrap) -> messages.Bootstrapped:
        """Add a member with an allowance of invites. One who exists is left as they are."""
        await services.users.bootstrap(body.user_id, body.invite_count)
        return messages.Bootstrapped(body.user_id, body.invite_count)

    @api.route("POST", "/admin/register-owner", Credential.CONSOLE)
    async def register_owner(caller: Caller, body: messages.OwnerWish) -> messages.OwnerRegistered:
        """Name the user whom /admin/stats gives as the owner, once. It confers no rights."""
        await services.users.register_owner(body.user_id)
        return messages.OwnerRegistered(True, body.user_id)

    @api.route("POST", "/admin/invites/grant", Credential.CONSOLE)
    async def grant_invites(caller: Caller, body: messages.InviteGrant) -> messages.Granted:
        """Add to a member's allowance."""
        return messages.Granted(
            body.user_id, body.count, await services.users.grant(body.user_id, body.count)
        )

    @api.route("GET", "/admin/export/users", Credential.CONSOLE, answer=list[messages.UserRow])
    async def export_users(caller: Caller, format: str = "json") -> Response:  # noqa: A002
        """All of them, as json or csv."""
        rows, _ = await store.read(lambda db: views.read_users(db, time.time(), Window()))
        return await export("users", format, messages.UserRow, rows)


def _declare_invitations(api: Api) -> None:
    services, store = api.services, api.services.store

    def read(
        db: Database, wanted: InvitationFilter, window: Window
    ) -> tuple[list[messages.SignedInvitation], int]:
        return views.read_invitations(db, services.files, time.time(), wanted, window)

    @api.route("GET", "/admin/invitations", Credential.CONSOLE)
    async def list_invitations(
        caller: Caller,
        offset: str = "0",
        limit: str = "50",
        status: str | None = None,
        inviter_id: str | None = None,
        date_from: str = "0",
        date_to: str = str(1 << 40),
    ) -> messages.Invitations:
        """The invites, newest first, up to 100 at a time. `status` is pending or redeemed."""
        if status not in (None, "pending", "redeemed"):
            raise RefusedError(f"there is no status {status[:40]!r}; give pending or redeemed")
        window = _window(offset, limit, 100)
        wanted = InvitationFilter(
            status, inviter_id, _number(date_from, "date_from"), _number(date_to, "date_to")
        )
        rows, total = await store.read(lambda db: read(db, wanted, window))
        return messages.Invitations(*_page(window, total), rows)

    @api.route("POST", "/admin/invitations/create", Credential.CONSOLE)
    async def create_invitations(caller: Caller, body: messages.InvitationWish) -> messages.NewInvitations:
        """Make invites from a member's allowance: all or none. Each lasts 30 days, and adds a member."""
        return messages.NewInvitations(
            body.inviter_id, await services.users.invite(body.inviter_id, body.count)
        )

    @api.route("GET", "/admin/invitations/{code}", Credential.CONSOLE)
    async def show_invitation(caller: Caller, code: str) -> messages.InvitationRow:
        """One, without its signature."""
        with contextlib.suppress(RefusedError):
            raw = decode_bytes(code, "the code")
            for row in (await store.read(lambda db: read(db, InvitationFilter(id=id_of(db, raw)), Window())))[
                0
            ]:
                return msgspec.convert(msgspec.structs.asdict(row), messages.InvitationRow)
        raise RefusedError(
            "there is no invitation with that code; /admin/invitations lists them", "not_found"
        )

    @api.route("GET", "/admin/export/invitations", Credential.CONSOLE, answer=list[messages.InvitationRow])
    async def export_invitations(caller: Caller, format: str = "json") -> Response:  # noqa: A002
        """All of them, as json or csv, without their signatures."""
        rows, _ = await store.read(lambda db: read(db, InvitationFilter(), Window()))
        return await export("invitations", format, messages.InvitationRow, rows)


def _declare_audit(api: Api) -> None:
    async def read(level: str | None, window: Window) -> tuple[list[messages.AuditRow], int]:
        await api.services.sightings.save()
        return await api.services.store.read(lambda db: views.read_audit_rows(db, level, window))

    @api.route("GET", "/admin/audit", Credential.CONSOLE)
    async def list_audit(
        caller: Caller, offset: str = "0", limit: str = "100", level: str | None = None
    ) -> messages.AuditRows:
        """The audit log, newest first, up to 500 entries at a time. `level` is info, success or warning."""
        rows, total = await read(level, window := _window(offset, limit, 500))
        return messages.AuditRows(*_page(window, total), rows)

    @api.route("GET", "/admin/export/audit", Credential.CONSOLE, answer=list[messages.AuditRow])
    async def export_audit(caller: Caller, format: str = "json") -> Response:  # noqa: A002
        """All of it, as json or csv."""
        return await export("audit_log", format, messages.AuditRow, (await read(None, Window()))[0])


def declare(api: Api) -> None:
    _declare_users(api)
    _declare_invitations(api)
    _declare_audit(api)
