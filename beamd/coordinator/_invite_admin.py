"""Making, listing and revoking invites, for the admin and for members."""

import time

import trio
from sqlite_utils import Database

from beamd._errors import BeamError, RefusedError
from beamd.coordinator._public_host import find_public_host, public_host_warning
from beamd.coordinator._reconciler import Reconciler
from beamd.identity import _invites
from beamd.identity._audit import ADMIN
from beamd.identity._devices import normalise_groups, refuse_taken_name
from beamd.identity._gating import checked_attester
from beamd.identity._identities import Identity, require_member
from beamd.identity._invites import Terms
from beamd.identity._keyring import Keyring
from beamd.identity._members import OWNER_ID, find_or_add_member
from beamd.identity._secrets import Secrets
from beamd.store._database import Store
from beamd.wire._admin import CreateInvite
from beamd.wire._invites import Invite, Link
from beamd.wire._names import normalise_name
from beamd.wire._network import InviteReport, IssuedInvite, MemberInvite, MemberInvites


class InviteAdmin:
    def __init__(
        self, store: Store, files: Secrets, keyring: Keyring, reconciler: Reconciler, root_key: bytes
    ) -> None:
        self._store, self._files, self._keyring = store, files, keyring
        self._reconciler, self._root_key = reconciler, root_key

    async def _public_host(self) -> str:
        """Asked first, so that no invite is made that could have no link."""
        host = await trio.to_thread.run_sync(find_public_host, self._reconciler.settings)
        if host is None:
            raise BeamError(public_host_warning(host))
        return host

    def link(self, host: str, invite: Invite) -> str:
        return Link(host, self._reconciler.settings.server.dialled_port, invite, self._root_key).text

    def _issued(self, host: str, invite: Invite, report: InviteReport) -> IssuedInvite:
        link, warnings = self.link(host, invite), list(filter(None, [public_host_warning(host)]))
        suits_a_phone = report.role == "device" and not report.gated
        return IssuedInvite(link, report, warnings, Link.parse(link).for_browsers if suits_a_phone else None)

    def _issue(
        self, db: Database, terms: Terms, uses: int, lifetime: int, actor: str
    ) -> tuple[Invite, InviteReport]:
        return _invites.issue_invite(
            db, self._files, self._keyring, terms, uses, lifetime, time.time(), actor
        )

    async def create(self, request: CreateInvite) -> IssuedInvite:
        def issue(db: Database) -> tuple[Invite, InviteReport]:
            if request.role:
                terms = Terms(OWNER_ID, OWNER_ID, role=request.role)
                return self._issue(db, terms, request.uses, request.seconds, ADMIN)
            name = None if request.name is None else normalise_name(request.name, "device")
            if name:
                refuse_taken_name(db, name)
            member_id, groups = find_or_add_member(db, request.member), normalise_groups(request.groups)
            inviter_id, joiner_id = (member_id, None) if request.new_members else (OWNER_ID, member_id)
            attester = checked_attester(request.attester)
            terms = Terms(inviter_id, joiner_id, None, name, groups, gated=request.gated, attester=attester)
            return self._issue(db, terms, request.uses, request.seconds, ADMIN)

        return self._issued(await self._public_host(), *await self._store.write(issue))

    async def list_all(self) -> list[InviteReport]:
        return await self._store.read(lambda db: _invites.read_invites(db, time.time()))

    async def show(self, invite_id: str) -> IssuedInvite:
        def read(db: Database) -> tuple[Invite, InviteReport]:
            report = _invites.find_invite(db, invite_id, time.time())
            if report.state != "open":
                raise RefusedError(
                    f"that invite is {report.state}, so its link is of no use; create a new one"
                )
            return _invites.unseal_invite(db, self._files, invite_id), report

        return self._issued(await self._public_host(), *await self._store.read(read))

    async def revoke(self, id_or_link: str, caller: Identity | None = None) -> InviteReport:
        """A `caller` may revoke only what their own member made."""

        def revoke(db: Database) -> InviteReport:
            invite_id = (
                _invites.id_of(db, Invite.parse(id_or_link).code) if len(id_or_link) > 64 else id_or_link
            )
            _invites.find_invite(db, invite_id, time.time(), by=caller and caller.member_id)
            _invites.revoke_invite(db, invite_id, caller.label if caller else ADMIN, routine=bool(caller))
            return _invites.find_invite(db, invite_id, time.time())

        return await self._store.write(revoke)

    async def create_for(self, caller: Identity, request: MemberInvite) -> IssuedInvite:
        """It grants no group and no name, so it gives nobody more than its maker has."""

        def issue(db: Database) -> tuple[Invite, InviteReport]:
            member_id = require_member(db, caller)
            terms = Terms(member_id, member_id if request.own else None, caller.device_id)
            return self._issue(db, terms, request.uses, request.expires_in, caller.label)

        return self._issued(await self._public_host(), *await self._store.write(issue))

    async def list_for(self, member_id: int) -> MemberInvites:
        def read(db: Database) -> MemberInvites:
            now = time.time()
            return MemberInvites(
                _invites.free_allowance(db, member_id, now), _invites.read_invites(db, now, by=member_id)
            )

        return await self._store.read(read)
