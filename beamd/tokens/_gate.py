"""Decides who may have tokens, and counts how many. It never sees one."""

import secrets
import time
from collections.abc import Awaitable, Callable
from typing import NamedTuple

from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd._expiring import Expiring
from beamd._ratelimit import address_key
from beamd._settings._schema import Settings
from beamd.identity._audit import record
from beamd.identity._identities import Identity, require_member
from beamd.identity._limits import REMEMBERED
from beamd.identity._members import member_name_of, member_with_user_id
from beamd.identity._passkeys import member_of_passkey
from beamd.store._database import Store
from beamd.tokens._invitations import Invitations
from beamd.tokens._passkeys import Passkeys
from beamd.wire._addresses import Address
from beamd.wire._freebird import EPOCH_SECONDS, MAX_PER_WORK, SybilInfo, SybilProof, SybilSummary
from beamd.wire._tokens import is_enough_work, work_hash

_WORK_SECONDS = 300
_MAX_SPENT_WORK = 100_000


class Applicant(NamedTuple):
    address: Address | None
    """None if no limit applies to it."""
    identity: Callable[[], Awaitable[Identity | None]]
    """Its session's, if it sent a token. A bad one raises."""


def _failure(text: str) -> RefusedError:
    return RefusedError(text, "sybil_failed")


def _refuse_over(quota: int, used: int, count: int, whose: str) -> None:
    if used + count > quota:
        raise RefusedError(
            f"{whose} quota is {quota} a day, of which {(left := max(0, quota - used))} are left; "
            "ask for fewer, or wait until midnight UTC",
            "quota_exceeded",
            remaining=left,
            retry_after=EPOCH_SECONDS - int(time.time()) % EPOCH_SECONDS,
        )


def _count_against(db: Database, member_id: int, kind: str, quota: int, count: int) -> None:
    row = [member_id, kind, int(time.time()) // EPOCH_SECONDS]
    [used] = db.execute(
        "SELECT total(used) FROM quota WHERE (member_id, kind, day) = (?, ?, ?)", row
    ).fetchone()
    _refuse_over(quota, int(used), count, f"the member's {kind}")
    db.execute("INSERT OR REPLACE INTO quota VALUES (?, ?, ?, ?)", [*row, int(used) + count])


def _spend_work(db: Database, digest: bytes, timestamp: int) -> None:
    db.execute("DELETE FROM spent_work WHERE expires_at < ?", [int(time.time()) - _WORK_SECONDS])
    if db.table("spent_work").count >= _MAX_SPENT_WORK:
        raise RefusedError("too many proofs of work have come lately; wait", "rate_limited", retry_after=60)
    row = [digest, timestamp + _WORK_SECONDS]
    if not db.execute("INSERT OR IGNORE INTO spent_work VALUES (?, ?)", row).rowcount:
        raise _failure("that proof of work has been used; make a new one")


class Gate:
    def __init__(
        self, store: Store, settings: Callable[[], Settings], invitations: Invitations, passkeys: Passkeys
    ) -> None:
        self._store, self._settings, self._invitations, self._passkeys = (
            store,
            settings,
            invitations,
            passkeys,
        )
        self._by_address = Expiring[tuple[bytes, int], int](EPOCH_SECONDS, REMEMBERED)

    @property
    def summary(self) -> SybilSummary:
        tokens = self._settings().tokens
        quotas = {"quota": tokens.quota, "exit_quota": tokens.exit_quota}
        if tokens.sybil == "member":
            return SybilSummary("invitation", "An invitation, a passkey, or a member's session", quotas)
        if tokens.sybil == "proof_of_work":
            return SybilSummary(tokens.sybil, "Proof of work", {"difficulty": tokens.difficulty, **quotas})
        return SybilSummary(tokens.sybil, "No proof is needed", quotas)

    async def _payer(self, applicant: Applicant, proof: SybilProof | None) -> Callable[[Database], int]:
        """What finds the member, in the transaction that counts against their quota."""
        if proof and proof.type == "invitation":

            def invitee(db: Database) -> int:
                member_id, actor = self._invitations.spend(db, proof, f"user-{secrets.token_hex(4)}")
                record(db, "invite_redeemed", actor, member_name_of(db, member_id), "for tokens")
                return member_id

            return invitee
        if proof and proof.type in ("webauthn", "web_authn"):
            passkey_id = self._passkeys.take_proof(proof)
            return lambda db: member_of_passkey(db, passkey_id)
        if (proof and proof.type != "registered_user") or not (identity := await applicant.identity()):
            raise _failure(
                "tokens are for members; send an invitation or webauthn as the sybil_proof, or a member's "
                "session as `Authorization: Bearer TOKEN`"
            )

        def caller(db: Database) -> int:
            member_id = require_member(db, identity)
            if proof and member_with_user_id(db, proof.user_id or "") != member_id:
                raise _failure("user_id is not the session's member; ask only for yourself")
            return member_id

        return caller

    def _check_work(
        self, proof: SybilProof | None, count: int, binding: Callable[[], str]
    ) -> tuple[bytes, int]:
        difficulty = self._settings().tokens.difficulty
        if not (proof and proof.type == "proof_of_work"):
            raise _failure(f"tokens need a proof_of_work, of difficulty {difficulty}, as the sybil_proof")
        if proof.input is None or proof.nonce is None or proof.timestamp is None or proof.nonce >> 64:
            raise _failure("a proof of work has an input, a timestamp, and a nonce of up to 64 bits")
        if abs(time.time() - proof.timestamp) > _WORK_SECONDS:
            raise _failure(
                f"the proof's timestamp is over {_WORK_SECONDS} s from the box's clock; make a new one"
            )
        # Older clients put free text there. One that binds its proof gets the protection of that.
        if proof.input.startswith("freebird:") and proof.input != binding():
            raise _failure("the proof of work is bound to another request; make a new one")
        if not is_enough_work(digest := work_hash(proof.input, proof.nonce, proof.timestamp), difficulty):
            raise _failure(f"the proof's hash does not begin with {difficulty} zero bits; work on")
        if count > MAX_PER_WORK:
            raise _failure(f"one proof of work pays for at most {MAX_PER_WORK} tokens; ask for fewer")
        return digest, proof.timestamp

    def _count_address(self, address: Address | None, count: int) -> None:
        """In memory, since an address should not be written down."""
        if address:
            key, now = (address_key(address.packed), int(time.time()) // EPOCH_SECONDS), time.time()
            used = self._by_address.get(key, now) or 0
            if count > 0:
                _refuse_over(self._settings().tokens.quota, used, count, "this address's")
            self._by_address.put(key, max(0, used + count), now)

    async def charge(
        self,
        applicant: Applicant,
        proof: SybilProof | None,
        count: int,
        binding: Callable[[], str],
        *,
        is_exit: bool = False,
    ) -> SybilInfo | None:
        """Raises unless `count` tokens are paid for. A refusal spends no invite and no quota."""
        tokens = self._settings().tokens
        if is_exit or tokens.sybil == "member":
            kind, quota = ("exit pass", tokens.exit_quota) if is_exit else ("token", tokens.quota)
            payer = await self._payer(applicant, proof)
            await self._store.write(lambda db: _count_against(db, payer(db), kind, quota, count))
            return SybilInfo(True, True, 0)
        work = self._check_work(proof, count, binding) if tokens.sybil == "proof_of_work" else None
        self._count_address(applicant.address, count)
        if not work:
            return None
        try:
            await self._store.write(lambda db: _spend_work(db, *work))
        except BaseException:
            self._count_address(applicant.address, -count)
            raise
        return SybilInfo(True, True, 1 << tokens.difficulty)
