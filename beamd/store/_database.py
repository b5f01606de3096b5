"""Connections to beamd.db, and transactions that run off the event loop."""

import contextlib
import os
import sqlite3
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self, TypeVar

import trio
from sqlite_utils import Database

from beamd._errors import BeamError
from beamd.store._migrations import VERSION, migrate, version_of

_T = TypeVar("_T")

FILE_NAME = "beamd.db"
_LOCK_PATIENCE = 1.5

_DAMAGED = "is damaged; stop beamd, move that directory away and run `beamd restore` with your latest backup"
_NO_ROOM = (
    "cannot be written, and nothing was changed: its disk is full or failing; free some space, then retry"
)
_LOCKED = (
    "is locked by another program, and nothing was changed; close that program's transaction, then retry"
)
_NO_ACCESS = "cannot be opened; run as root, and check the file's owner and its disk"
_EXPLANATIONS = {
    sqlite3.SQLITE_BUSY: _LOCKED,
    sqlite3.SQLITE_LOCKED: _LOCKED,
    sqlite3.SQLITE_FULL: _NO_ROOM,
    sqlite3.SQLITE_IOERR: _NO_ROOM,
    sqlite3.SQLITE_CORRUPT: _DAMAGED,
    sqlite3.SQLITE_NOTADB: _DAMAGED,
    sqlite3.SQLITE_CANTOPEN: _NO_ACCESS,
    sqlite3.SQLITE_READONLY: _NO_ACCESS,
}


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn the failures that an operator can mend into BeamError. The others are our bugs."""
    try:
        yield
    except sqlite3.Error as error:
        if explanation := _EXPLANATIONS.get(getattr(error, "sqlite_errorcode", 0) & 0xFF):
            raise BeamError(f"the database {path} {explanation}") from None
        raise


class _Connection(sqlite3.Connection):
    """A half-read cursor keeps its snapshot past a rollback, for as long as a traceback refers to it."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._cursors = weakref.WeakSet[sqlite3.Cursor]()

    def execute(self, *arguments: Any) -> sqlite3.Cursor:
        self._cursors.add(cursor := super().execute(*arguments))
        return cursor

    def close_cursors(self) -> None:
        for cursor in list(self._cursors):
            cursor.close()


def connect(path: Path) -> Database:
    """Open an existing database as it is."""
    with explained(path):
        connection = sqlite3.connect(
            f"{path.absolute().as_uri()}?mode=rw",
            timeout=_LOCK_PATIENCE,
            factory=_Connection,
            uri=True,
            check_same_thread=False,
        )
        try:
            db = Database(connection, execute_plugins=False)
            db.execute("PRAGMA foreign_keys = ON")
            db.execute("PRAGMA synchronous = FULL")
            if (version := version_of(db)) > VERSION:
                raise BeamError(
                    f"the database {path} has format {version}, from a newer beamd than this one "
                    f"(format {VERSION}); upgrade beamd"
                )
        except BaseException:
            connection.close()
            raise
    return db


@contextlib.contextmanager
def transaction(db: Database, path: Path, *, writing: bool) -> Iterator[Database]:
    with explained(path):
        # A deferred transaction that starts to write fails at once on a lock, without waiting.
        db.execute("BEGIN IMMEDIATE" if writing else "BEGIN")
        try:
            yield db
            db.commit()
        finally:
            if isinstance(db.conn, _Connection):
                db.conn.close_cursors()
            db.rollback()


def open_current(path: Path) -> Database:
    """Open the database, creating it or bringing it up to date first."""
    try:
        with contextlib.suppress(FileExistsError):  # SQLite itself would make it world-readable
            os.close(os.open(path, os.O_CREAT | os.O_EXCL, 0o600))
    except OSError as error:
        raise BeamError(f"cannot create {path}: {error.strerror}; check its directory and disk") from None
    db = connect(path)
    try:
        with explained(path):
            db.enable_wal()
        if version_of(db) < VERSION:
            db.execute("PRAGMA foreign_keys = OFF")
            with transaction(db, path, writing=True):
                migrate(db)
            db.execute("PRAGMA foreign_keys = ON")
    except BaseException:
        db.close()
        raise
    return db


def check_integrity(db: Database, path: Path) -> None:
    with explained(path):
        sound = db.execute("PRAGMA integrity_check(1)").fetchall() == [("ok",)]
        if not sound or not version_of(db):
            raise BeamError(f"the database {path} {_DAMAGED}")


class Store:
    """One connection writes and another reads, so that a lock held elsewhere delays only writes."""

    def __init__(self, directory: Path) -> None:
        self.path = directory / FILE_NAME
        self.refusal: str | None = None
        """Once set, every write fails with it."""
        self._writer = (open_current(self.path), trio.CapacityLimiter(1))
        # Nullifiers fall on random pages. With the defaults, each batch of them would cost a checkpoint.
        self._writer[0].execute("PRAGMA wal_autocheckpoint = 4000")
        self._writer[0].execute("PRAGMA cache_size = -8000")
        self._writer[0].execute(f"PRAGMA journal_size_limit = {32 << 20}")
        self._reader = (connect(self.path), trio.CapacityLimiter(1))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reader[0].close()
        self._writer[0].close()

    async def read(self, work: Callable[[Database], _T]) -> _T:
        return await self._run(work, writing=False)

    async def write(self, work: Callable[[Database], _T]) -> _T:
        """Durable when it returns. Once begun it is not cancelled, so the caller always learns of it."""
        return await self._run(work, writing=True)

    async def _run(self, work: Callable[[Database], _T], *, writing: bool) -> _T:
        db, limiter = self._writer if writing else self._reader

        def in_transaction() -> _T:
            if writing and self.refusal:
                raise BeamError(self.refusal)
            with transaction(db, self.path, writing=writing):
                return work(db)

        return await trio.to_thread.run_sync(in_transaction, limiter=limiter)
