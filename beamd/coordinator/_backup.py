"""The backup file: a gzipped tar of the database, the secrets, the settings and a manifest."""

import contextlib
import gzip
import hashlib
import io
import sqlite3
import tarfile
import tempfile
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec
from sqlite_utils import Database

from beamd import __version__
from beamd._errors import BeamError, cause_of
from beamd._files import write_file
from beamd._text import read_bytes
from beamd._times import format_time, parse_time
from beamd.coordinator._box import Box, read_box, read_root_seed
from beamd.coordinator._policy_store import stored_policy_text
from beamd.identity._accounts import end_all_sessions
from beamd.identity._audit import ADMIN, record
from beamd.identity._devices import read_devices
from beamd.identity._gating import forget_verdicts
from beamd.identity._invites import revoke_all_invites
from beamd.identity._keyring import read_keys, retire_all_keys
from beamd.identity._secrets import Secrets
from beamd.store._database import (
    FILE_NAME,
    check_integrity,
    connect,
    explained,
    open_current,
    transaction,
)
from beamd.store._migrations import VERSION, migrate, version_of
from beamd.store._staging import is_secret

FORMAT = 1
MAX_SIZE = 1 << 30
_MAX_FILES = 1024
_MANIFEST, _SETTINGS = "manifest.json", "beamd.toml"


class _Versions(msgspec.Struct):
    """The part of the manifest that every later format keeps."""

    format: int
    database_format: int
    beamd: str


class _Manifest(_Versions):
    created_at: str
    sha256: dict[str, str]


class Backup(NamedTuple):
    created_at: str
    settings: bytes
    state: dict[str, bytes]
    """The files of a state directory, ready to be restored."""
    box: Box
    devices: int
    policy: str | None


def check_state(directory: Path) -> tuple[Box, int]:
    """The box and its number of devices, if the database is sound and has the secrets that it needs."""
    files = Secrets(directory)
    with _sound_copy(directory / FILE_NAME) as db:
        migrate(db)
        if not (box := read_box(db)):
            raise BeamError(f"beamd has never run with {directory}; start it once first")
        files.wireguard_key(box.public_key)
        read_root_seed(db, files)
        read_keys(db, files)
        return box, len(read_devices(db, files))


def _prepare_for_restore(path: Path, created_at: str) -> str | None:
    """The backup cannot know which invites were used, tokens revoked and devices denied after it, so none
    may count. Returns its policy."""
    with contextlib.closing(open_current(path)) as db, transaction(db, path, writing=True):
        retire_all_keys(db)
        revoke_all_invites(db)
        forget_verdicts(db)
        end_all_sessions(db)
        record(db, "restored", ADMIN, "backup", f"from {created_at}; token keys and open invites retired")
        return stored_policy_text(db)


def count_devices(directory: Path) -> int:
    if not (path := directory / FILE_NAME).exists():
        return 0
    with contextlib.closing(connect(path)) as db, explained(path):
        return db.table("device").count if version_of(db) else 0


def refuse_unless_empty(directory: Path) -> None:
    if count := count_devices(directory):
        raise BeamError(
            f"this box has {count} device(s), which a restore would lose; "
            f"remove them, or stop beamd and move {directory} away"
        )


@contextlib.contextmanager
def _sound_copy(path: Path) -> Iterator[Database]:
    """One moment's content, in memory and checked, whatever the daemon is writing."""
    with contextlib.closing(sqlite3.connect(":memory:")) as copy:
        with contextlib.closing(connect(path)) as live, transaction(live, path, writing=False):
            # backup() would wait for ever on a lock; a read gives up.
            live.execute("SELECT count(*) FROM sqlite_schema").fetchone()
            live.conn.backup(copy)
        db = Database(copy, execute_plugins=False)
        check_integrity(db, path)
        yield db


def create_backup(directory: Path, settings: bytes) -> bytes:
    with _sound_copy(directory / FILE_NAME) as db:
        files = {FILE_NAME: db.conn.serialize(), _SETTINGS: settings}
    files |= {
        each.name: read_bytes(each, 1 << 20) for each in sorted(directory.iterdir()) if is_secret(each.name)
    }
    digests = {name: hashlib.sha256(data).hexdigest() for name, data in files.items()}
    manifest = _Manifest(FORMAT, VERSION, __version__, format_time(time.time()), digests)
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz") as tar:
        for name, data in ({_MANIFEST: msgspec.json.format(msgspec.json.encode(manifest))} | files).items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode, entry.mtime = len(data), 0o600, int(time.time())
            tar.addfile(entry, io.BytesIO(data))
    return archive.getvalue()


def _unpack(archive: bytes) -> dict[str, bytes]:
    """In memory, so that no name in the archive is ever used as a path unchecked."""
    with gzip.open(io.BytesIO(archive)) as stream:
        plain = stream.read(MAX_SIZE + 1)
    if len(plain) > MAX_SIZE:
        raise ValueError("it unpacks to more than 1 GiB")
    files = {}
    with tarfile.open(fileobj=io.BytesIO(plain), mode="r:") as tar:
        for number, entry in enumerate(tar):
            if entry.type != tarfile.REGTYPE or entry.issparse() or number == _MAX_FILES:
                raise ValueError("it holds more than a few plain files")
            files[entry.name] = plain[entry.offset_data : entry.offset_data + entry.size]
    return files


def read_backup(archive: bytes, name: str) -> Backup:
    """Check everything, up to opening the database with its secrets."""

    def damaged(cause: object) -> BeamError:
        return BeamError(f"{name} is damaged or is no beamd backup ({cause}); use another copy")

    try:
        files = _unpack(archive)
        listing = files.pop(_MANIFEST, b"")
        versions = msgspec.json.decode(listing, type=_Versions)
        if versions.format > FORMAT or versions.database_format > VERSION:
            raise BeamError(
                f"{name} was made by a newer beamd ({versions.beamd[:20]!r}); upgrade beamd first"
            )
        manifest = msgspec.json.decode(listing, type=_Manifest)
        created_at = format_time(parse_time(manifest.created_at))
    except (OSError, EOFError, ValueError, zlib.error, tarfile.TarError) as error:
        raise damaged(" ".join(str(error).split())) from None
    if manifest.sha256 != {each: hashlib.sha256(data).hexdigest() for each, data in files.items()}:
        raise damaged("its files do not match its manifest")
    settings = files.pop(_SETTINGS, b"")
    if {each for each in files if not is_secret(each)} != {FILE_NAME}:
        raise damaged("it does not hold the files of one")
    with tempfile.TemporaryDirectory() as scratch:
        try:
            for each, data in files.items():
                write_file(Path(scratch, each), data)
            box, count = check_state(Path(scratch))
            policy = _prepare_for_restore(database := Path(scratch, FILE_NAME), created_at)
            return Backup(
                created_at, settings, files | {FILE_NAME: database.read_bytes()}, box, count, policy
            )
        except (BeamError, sqlite3.Error, ValueError) as error:
            raise damaged(cause_of(str(error).replace(f"{scratch}/", ""))) from None
