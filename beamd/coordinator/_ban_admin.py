"""Banning and unbanning, whichever way the request came."""

import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Iterable

import trio
from sqlite_utils import Database

from beamd._errors import BeamError, RefusedError
from beamd.coordinator._reconciler import Reconciler
from beamd.identity import _bans
from beamd.identity._audit import ADMIN
from beamd.identity._bans import Target
from beamd.identity._devices import find_device
from beamd.identity._invites import read_invites
from beamd.identity._members import find_member, member_id_of, member_name_of, with_invitees
from beamd.store._database import Store
from beamd.wire._names import normalise_name
from beamd.wire._reports import BanOutcome
from beamd.wire._signing import canonical_id
from beamd.wire._wavry import Ban

_log = logging.getLogger(__name__)


def _as_id(typed: str) -> str | None:
    with contextlib.suppress(BeamError):
        return canonical_id(typed)
    return None


def _kind_of(db: Database, typed: str) -> str:
    """For a target that came without its type. Anyone can name a device so that an id folds into it."""
    names = "SELECT 1 FROM device WHERE name = ?1 UNION SELECT 1 FROM member WHERE name = ?1"
    if _as_id(typed) and not db.execute(names, [typed]).fetchone():
        return "relay" if db.table("satellite").count_where("wavry_id = ?", [_as_id(typed)]) else "user"
    name = normalise_name(typed, "device or member")
    is_device = db.execute("SELECT 1 FROM device WHERE name = ?", [name]).fetchone()
    if is_device and member_id_of(db, name):
        raise RefusedError(f"both a device and a member are named {name}; add --device or --member")
    if is_device or member_id_of(db, name):
        return "device" if is_device else "member"
    raise RefusedError(
        f"no device or member is named {name}; `beamd device list` shows the names", "not_found"
    )


def _targets(db: Database, kind: str | None, typed: str, tree: bool) -> list[Target]:
    match "member" if tree else kind or _kind_of(db, typed):
        case "member":
            member_id = find_member(db, typed)
            names = [
                member_name_of(db, each) for each in (with_invitees(db, member_id) if tree else [member_id])
            ]
            return [Target("member", name, name, names[0] if tree else "") for name in names]
        case "device":
            return [_bans.device_target(db, find_device(db, typed))]
        case other:
            wavry_id = canonical_id(typed, "target_id")
            row = db.execute("SELECT name FROM devices WHERE wavry_id = ?", [wavry_id]).fetchone()
            return [Target(other, wavry_id, row and row[0])]


def _loopholes(db: Database, device_ids: Iterable[int], now: float) -> list[str]:
    """A banned machine could make new keys, and come back by an invite that has uses left."""
    used = {db.table("device").get(device_id)["invite_id"] for device_id in device_ids} - {None}
    return [
        f"the invite that it joined by is still open; run `beamd invite revoke {report.id}`"
        for invite_id in sorted(used)
        for report in read_invites(db, now, only=invite_id)
        if report.state == "open" and not _bans.member_is_banned(db, report.member or report.inviter)
    ]


class BanAdmin:
    def __init__(
        self, store: Store, reconciler: Reconciler, on_change: Callable[[], Awaitable[None]]
    ) -> None:
        self._store, self._reconciler, self._on_change = store, reconciler, on_change

    async def _apply(self, device_ids: Iterable[int]) -> None:
        for device_id in device_ids:
            self._reconciler.device_changed(device_id)
        with trio.CancelScope(shield=True):  # the ban is stored, though its caller may have hung up
            await self._on_change()
        await self._reconciler.settle()

    async def ban(
        self,
        kind: str | None,
        typed: str,
        reason: str | None,
        expires_at: float | None,
        *,
        tree: bool = False,
    ) -> BanOutcome:
        """Tokens, sockets and tunnels have ended when it returns."""

        def add(db: Database) -> tuple[BanOutcome, list[int]]:
            targets, now = _targets(db, kind, typed, tree), time.time()
            bans = [_bans.add_ban(db, target, reason, expires_at, now) for target in targets]
            covered = [device_id for target in targets for device_id in _bans.devices_under(db, target)]
            return BanOutcome(bans, len(covered), _loopholes(db, covered, now)), covered

        outcome, covered = await self._store.write(add)
        _log.info("banned %s", ", ".join(ban.name or ban.target_id for ban in outcome.bans[:20]))
        await self._apply(covered)
        if self._reconciler.problem and any(map(self._reconciler.has_tunnel, covered)):
            raise BeamError(f"the ban is stored, but a tunnel is still up: {self._reconciler.problem}")
        return outcome

    async def list_all(self) -> list[Ban]:
        return await self._store.read(_bans.read_bans)

    async def _lift(self, choose: Callable[[Database], list[Ban]]) -> BanOutcome:
        def lift(db: Database) -> tuple[list[Ban], list[int]]:
            if not (bans := choose(db)):
                raise RefusedError("there is no such ban; the list of bans shows their ids", "not_found")
            return bans, [device_id for ban in bans for device_id in _bans.lift_ban(db, ban, ADMIN)]

        bans, covered = await self._store.write(lift)
        _log.info("unbanned %s", ", ".join(ban.name or ban.target_id for ban in bans[:20]))
        await self._apply(covered)
        devices = filter(None, map(self._reconciler.devices.get, covered))
        return BanOutcome(
            bans, len(covered), [f"{each.name} is under another ban" for each in devices if each.banned]
        )

    async def lift_by_id(self, ban_id: str) -> BanOutcome:
        return await self._lift(
            lambda db: [ban for ban in _bans.read_bans(db) if ban.ban_id == ban_id.lower()]
        )

    async def unban(self, kind: str | None, typed: str, *, tree: bool) -> BanOutcome:
        """`typed` may also be a ban's id, or the name that a removed device had."""

        def choose(db: Database) -> list[Ban]:
            bans, keys = _bans.read_bans(db), (typed, _as_id(typed))
            if exact := [
                ban
                for ban in bans
                if typed == ban.ban_id or (ban.target_id in keys and ban.target_type != "member")
            ]:
                return exact
            name = normalise_name(typed, "device or member")
            if tree:
                return [ban for ban in bans if ban.tree == name]
            named = [ban for ban in bans if ban.name == name]
            if kind:
                named = [ban for ban in named if (ban.target_type == "member") == (kind == "member")]
            if len(named) > 1:
                raise RefusedError(f"{len(named)} bans name {name}; give one's id from `beamd ban --list`")
            return named

        return await self._lift(choose)

    async def lift_expired(self) -> float:
        """Returns when the next one runs out."""
        if await self._store.read(_bans.next_expiry) <= time.time():
            for device_id in await self._store.write(lambda db: _bans.lift_expired(db, time.time())):
                self._reconciler.device_changed(device_id)
            await self._on_change()
        return await self._store.read(_bans.next_expiry)
