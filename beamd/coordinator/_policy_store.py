"""Which policy is in force. The last accepted file is kept in the database, so that a bad or missing
file never opens the network, even across a restart."""

import contextlib
import os
from pathlib import Path

import trio
from sqlite_utils import Database

from beamd._errors import BeamError, RefusedError
from beamd._text import decode_text, read_bytes
from beamd.coordinator._policy_file import DEFAULT_TEXT, MAX_SIZE, Policy, parse_policy
from beamd.identity._audit import ADMIN, record
from beamd.store._database import Store


def stored_policy_text(db: Database) -> str | None:
    row = db.execute("SELECT text FROM policy").fetchone()
    return str(row[0]) if row else None


def read_policy_file(path: Path) -> Policy | None:
    """Blocks. None if there is no file."""
    if not os.path.lexists(path):
        return None
    return parse_policy(decode_text(read_bytes(path, MAX_SIZE)), str(path))


def _save(db: Database, policy: Policy, file_text: str | None, source: str) -> None:
    if policy.text != stored_policy_text(db):
        record(db, "policy_changed", ADMIN, source, f"{len(policy.rules)} rule(s)")
    db.execute("INSERT OR REPLACE INTO policy VALUES (1, ?, ?)", [policy.text, file_text])


class PolicyStore:
    def __init__(self, path: Path, store: Store) -> None:
        self.path, self._store = path, store
        self.problem: str | None = None
        """Why the file is not what is in force."""
        self.file_text: str | None = None
        """The file, as it was last accepted."""
        self.is_edited = False
        """Whether what is in force came from the console."""

    async def _stored(self) -> Policy | None:
        text = await self._store.read(stored_policy_text)
        return (
            None if text is None else await trio.to_thread.run_sync(parse_policy, text, "the stored policy")
        )

    async def _adopt(self, *, over_edit: bool) -> Policy:
        """A file never displaces the console's policy unasked: an upgrade may have put the default there."""
        row = await self._store.read(lambda db: db.execute("SELECT text, file_text FROM policy").fetchone())
        stored, as_read = row or (None, None)
        policy, self.problem = await trio.to_thread.run_sync(read_policy_file, self.path), None
        if not policy:
            if over_edit:
                raise BeamError(f"there is no {self.path}; write it first")
            if as_read:
                self.problem = (
                    f"{self.path} is missing, so the last policy stays; `beamd policy show` prints it"
                )
        elif over_edit or stored in (as_read, policy.text):
            if (stored, as_read) != (policy.text, policy.text):
                await self._store.write(lambda db: _save(db, policy, policy.text, self.path.name))
            stored = as_read = policy.text
        elif policy.text != as_read:
            self.problem = (
                f"{self.path} has changed, but the policy that was edited in the console stays; "
                "run `beamd policy use-file`, or save the console's again to keep it"
            )
        self.file_text, self.is_edited = as_read, stored != as_read
        if policy and not self.is_edited:
            return policy
        return await self._stored() or parse_policy(DEFAULT_TEXT, "the default policy")

    async def edit(self, text: str) -> Policy:
        """The service cannot write the file, so this is kept in the database alone."""
        try:
            policy = await trio.to_thread.run_sync(parse_policy, text, "the policy")
        except BeamError as error:
            raise RefusedError(str(error)) from None
        seen, problem = self.file_text, self.problem
        with contextlib.suppress(BeamError):
            if on_disk := await trio.to_thread.run_sync(read_policy_file, self.path):
                seen, problem = on_disk.text, None
        await self._store.write(lambda db: _save(db, policy, seen, "the console"))
        self.file_text, self.problem, self.is_edited = seen, problem, text != seen
        return policy

    async def reload(self, *, over_edit: bool = False) -> Policy:
        try:
            return await self._adopt(over_edit=over_edit)
        except BeamError as error:
            self.problem = f"the old policy stays: {error}"
            raise

    async def load_at_start(self) -> Policy:
        try:
            return await self.reload()
        except BeamError:
            if stored := await self._stored():
                query = "SELECT file_text FROM policy"
                [self.file_text] = await self._store.read(lambda db: db.execute(query).fetchone())
                self.is_edited = stored.text != self.file_text
                return stored
            raise
