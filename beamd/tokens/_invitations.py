"""The shared invites, where they admit no device: in payment for tokens, or for a passkey."""

import time
from collections.abc import Callable, Container

from sqlite_utils import Database

from beamd._errors import RefusedError
from beamd.identity._invites import Terms, admit_invitee, check_invite, invite_with, spend_invite
from beamd.identity._keyring import Keyring
from beamd.identity._secrets import Secrets
from beamd.wire._base64 import decode_bytes
from beamd.wire._freebird import SybilProof
from beamd.wire._invites import Invite


class Invitations:
    """Its methods run in a transaction."""

    def __init__(self, files: Secrets, keyring: Keyring, mentioned: Callable[[], Container[str]]) -> None:
        """`mentioned` gives the names in the policy."""
        self._files, self._keyring, self._mentioned = files, keyring, mentioned

    def check(self, db: Database, shown: str | SybilProof) -> tuple[Invite, Terms]:
        try:
            if isinstance(shown, str):
                invite = Invite.parse(shown)
            else:
                parts = (
                    decode_bytes(shown.code or "", "the code"),
                    decode_bytes(shown.signature or "", "the signature"),
                )
                invite = invite_with(db, self._files, *parts)
        except RefusedError as error:
            raise RefusedError(str(error), "forbidden", invite="unknown") from None
        if (terms := check_invite(db, self._keyring, invite, time.time())[1]).gated:
            raise RefusedError(
                "the invite is for a gated device, and buys nothing else; ask for another",
                "forbidden",
                invite="other_role",
            )
        return invite, terms

    def spend(self, db: Database, shown: str | SybilProof, typed_name: str) -> tuple[int, str]:
        """The member whom it is for, and its name in the audit log."""
        invite_id, terms = spend_invite(db, self._keyring, self.check(db, shown)[0], time.time())
        return admit_invitee(db, invite_id, terms, typed_name, self._mentioned()), f"invite:{invite_id}"
