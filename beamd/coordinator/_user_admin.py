"""What Freebird's admin routes do to members and invites."""

import time

import trio
from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._times import parse_time
from beamd.coordinator._ban_admin import BanAdmin
from beamd.coordinator._invite_admin import InviteAdmin
from beamd.coordinator._public_host import find_public_host
from beamd.coordinator._reconciler import Reconciler
from beamd.identity import _members
from beamd.identity._audit import ADMIN, record
from beamd.identity._bans import member_is_banned
from beamd.identity._invites import Terms, free_allowance, issue_invite
from beamd.identity._keyring import Keyring
from beamd.identity._secrets import Secrets
from beamd.store._database import Store
from beamd.wire._base64 import encode_bytes
from beamd.wire._freebird_admin import NewInvitation
from beamd.wire._invites import Invite
from beamd.wire._names import is_plain_name

_INVITATION_SECONDS = 30 * 86400
_OWNERS_INVITES = 5


def find_user(db: Database, user_id: str) -> int:
    if not (member_id := _members.member_with_user_id(db, user_id)):
        raise RefusedError("there is no user with that id; /admin/users lists them", "not_found")
    return member_id


def registered_owner(db: Database) -> str | None:
    return db.execute("SELECT registered_owner FROM box").fetchone()[0] or None


def _find_unbanned(db: Database, user_id: str) -> int:
    if member_is_banned(db, _members.member_name_of(db, member_id := find_user(db, user_id))):
        raise RefusedError(f"{user_id} is banned; lift that first, with `beamd unban`")
    return member_id


def _add_allowance(db: Database, member_id: int, count: int) -> None:
    query = "UPDATE member SET allowance = allowance + ? WHERE id = ? RETURNING allowance"
    if db.execute(query, [count, member_id]).fetchone()[0] > _members.MAX_ALLOWANCE:
        raise RefusedError(f"a user can hold at most {_members.MAX_ALLOWANCE} invites; grant fewer")


class UserAdmin:
    def __init__(
        self,
        store: Store,
        files: Secrets,
        keyring: Keyring,
        reconciler: Reconciler,
        invites: InviteAdmin,
        bans: BanAdmin,
    ) -> None:
        self._store, self._files, self._keyring = store, files, keyring
        self._reconciler, self._invites, self._bans = reconciler, invites, bans

    def _add(self, db: Database, user_id: str, invites: int) -> bool:
        """An id that cannot be a member's name is kept beside one that is made from it."""
        if _members.member_with_user_id(db, user_id):
            return False
        is_name = is_plain_name(user_id)
        typed = user_id.replace(":", "-")[:56]
        name = user_id if is_name else _members.free_member_name(db, typed, self._reconciler.policy.labels)
        member_id = _members.add_member(db, name, _members.OWNER_ID, ADMIN)
        db.execute("UPDATE member SET user_id = ? WHERE id = ?", [None if is_name else user_id, member_id])
        _add_allowance(db, member_id, invites)
        return True

    async def bootstrap(self, user_id: str, invites: int) -> None:
        """One who exists already is left as they are."""

        def add(db: Database) -> None:
            if self._add(db, user_id, invites):
                record(db, "bootstrap_user_added", ADMIN, user_id, f"{invites} invite(s)")

        await self._store.write(add)

    async def register_owner(self, user_id: str) -> None:
        def register(db: Database) -> None:
            if registered_owner(db):
                raise RefusedError("an owner is registered already, and /admin/stats names them")
            self._add(db, user_id, _OWNERS_INVITES)
            db.execute("UPDATE box SET registered_owner = ?", [user_id])
            record(db, "owner_registered", ADMIN, user_id)

        await self._store.write(register)

    async def grant(self, user_id: str, count: int) -> int:
        """Returns how many they may now give out."""

        def grant(db: Database) -> int:
            _add_allowance(db, member_id := _find_unbanned(db, user_id), count)
            record(db, "invites_granted", ADMIN, user_id, str(count))
            return free_allowance(db, member_id, time.time())

        return await self._store.write(grant)

    async def invite(self, user_id: str, count: int) -> list[NewInvitation]:
        """All or none, from the user's allowance. Each adds a member below them."""

        def issue(db: Database) -> list[Invite]:
            member_id, now = _find_unbanned(db, user_id), time.time()
            if count > (free := free_allowance(db, member_id, now)):
                raise RefusedError(f"{user_id} has {free} invite(s) left; grant more at /admin/invites/grant")
            _add_allowance(db, member_id, -count)
            terms = Terms(member_id, None)
            return [
                issue_invite(db, self._files, self._keyring, terms, 1, _INVITATION_SECONDS, now, ADMIN)[0]
                for _ in range(count)
            ]

        host = await trio.to_thread.run_sync(find_public_host, self._reconciler.settings)
        return [
            NewInvitation(
                encode_bytes(each.code),
                encode_bytes(each.signature),
                int(parse_time(each.expires_at or "")),
                host and self._invites.link(host, each),
            )
            for each in await self._store.write(issue)
        ]

    async def ban(self, user_id: str, *, tree: bool) -> int:
        """Returns how many were not banned before."""

        def find(db: Database) -> tuple[str | None, int]:
            if not (member_id := _members.member_with_user_id(db, user_id)):
                return None, 0
            names = [
                _members.member_name_of(db, each)
                for each in (_members.with_invitees(db, member_id) if tree else [member_id])
            ]
            return names[0], sum(not member_is_banned(db, name) for name in names)

        name, count = await self._store.read(find)
        if name:
            await self._bans.ban("member", name, None, None, tree=tree)
        return count
