"""Which policy is in force. The last accepted file is kept in the database, so that a bad or missing
file never opens the network, even across a restart."""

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

    async def _adopt(self) -> Policy:
        row = await self._store.read(lambda db: db.execute("SELECT text, file_text FROM policy").fetchone())
        (stored, as_read), policy = (
            row or (None, None),
            await trio.to_thread.run_sync(read_policy_file, self.path),
        )
        if policy and policy.text != as_read:
            await self._store.write(lambda db: _save(db, policy, policy.text, self.path.name))
            stored = as_read = policy.text
        missing = f"{self.path} is missing, so the last policy stays; `beamd policy show` prints it"
        self.problem, self.file_text = missing if as_read and not policy else None, as_read
        self.is_edited = stored != as_read
        return (
            (policy if not self.is_edited else None)
            or await self._stored()
            or parse_policy(DEFAULT_TEXT, "the default policy")
        )

    async def edit(self, text: str) -> Policy:
        """The service cannot write the file, so this holds until the file next changes."""
        try:
            policy = await trio.to_thread.run_sync(parse_policy, text, "the policy")
        except BeamError as error:
            raise RefusedError(str(error)) from None
        await self._store.write(lambda db: _save(db, policy, self.file_text, "the console"))
        self.is_edited = text != self.file_text
        return policy

    async def reload(self) -> Policy:
        try:
            return await self._adopt()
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
