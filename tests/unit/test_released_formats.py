"""What earlier releases stored must open whole. These samples are frozen; a new format adds its own."""

import base64
import contextlib
import shutil
import sqlite3
from pathlib import Path

import pytest

from beamd._errors import BeamError, RefusedError
from beamd._times import parse_time
from beamd.client._enrolment import open_session
from beamd.client._satellite_state import Attachment, read_attachment, read_seed
from beamd.client._state import Keys, read_membership
from beamd.client._wallet import Wallet, read_wallet
from beamd.coordinator._backup import read_backup
from beamd.coordinator._box import read_box, read_root_seed
from beamd.coordinator._policy_file import parse_policy
from beamd.coordinator._policy_store import stored_policy_text
from beamd.identity import _accounts, _gating
from beamd.identity._audit import read_audit
from beamd.identity._bans import read_bans
from beamd.identity._devices import Contact, read_devices
from beamd.identity._identities import read_identity
from beamd.identity._invites import check_invite, read_invites, unseal_invite
from beamd.identity._keyring import Keyring
from beamd.identity._listeners import read_listeners
from beamd.identity._members import member_with_user_id, read_members
from beamd.identity._passkeys import passkeys_named
from beamd.identity._routes import read_routes
from beamd.identity._satellites import read_satellites
from beamd.identity._secrets import Secrets, digest_of
from beamd.identity._sessions import Sessions
from beamd.passes import Pass
from beamd.store import _database, _migrations
from beamd.store._database import Store, open_current
from beamd.tokens._nullifiers import Fate, Mark, Nullifiers, SpentUnder
from beamd.wire._network import Wishes
from beamd.wire._sbrp_api import derive_sbrp_seed
from tests.lab.backups import pack_backup


@pytest.fixture
def state_1(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "beamd.db")) as db:
        db.executescript(Path(__file__).with_name("database-1.sql").read_text())
    for name, key in (("seal.key", b"k"), ("root.key", b"r"), ("wireguard-0cd33b7ae5d4f23a.key", b"s")):
        (tmp_path / name).write_bytes(base64.b64encode(key * 32) + b"\n")
    return tmp_path


def test_state_format_1_opens_whole(state_1):
    files = Secrets(state_1)
    with contextlib.closing(open_current(state_1 / "beamd.db")) as db:
        box, [device], [_, row] = read_box(db), read_devices(db, files, [1]), db.view("devices").rows
        assert read_root_seed(db, files) == b"r" * 32
        assert [(ban.name, ban.reason, device.banned) for ban in read_bans(db)] == [("office", "lost", True)]
        assert [each.action for each in read_audit(db, 9, None)] == ["banned", "invite_created"]
        assert [(each.name, each.inviter, each.allowance) for each in read_members(db, "guest")] == [
            ("guest", "owner", 3)
        ]
        assert [(each.device, each.approved) for each in read_routes(db)] == [
            ("laptop", False),
            ("office", True),
        ]
        assert parse_policy(stored_policy_text(db), "f").labels == {"device:laptop", "device:office"}
    assert (box.port, files.wireguard_key(box.public_key)) == (7000, b"s" * 32)
    assert list(map(str, box.addresses)) == ["10.8.0.1/24", "fd08::1/64", "10.9.0.1/24"]
    assert (device.name, device.member, device.groups, device.full_tunnel) == (
        "office",
        "guest",
        ("family",),
        True,
    )
    assert list(map(str, (*device.addresses, *device.routes))) == ["10.8.0.2", "fd08::2", "192.168.5.0/24"]
    assert (device.preshared_key, device.keepalive_seconds) == (b"p" * 32, 25)
    assert device.contact == Contact("198.51.100.9:1", "198.51.100.1", "2026-12-20T07:00:00Z", 5, 7)
    assert (row["group_names"], row["routes"], row["sent_bytes"]) == ("family", "192.168.5.0/24", 7)


async def test_tokens_and_invites_of_format_1_still_count(state_1):
    files, now = Secrets(state_1), parse_time("2026-12-20T08:30:00Z")
    revoked, good = Path(__file__).with_name("tokens-1.txt").read_text().split()
    with Store(state_1) as store:
        await (keyring := Keyring(store, files, lambda: now)).maintain()
        sessions = Sessions(store, keyring, str, lambda: now)
        assert (await sessions.check(good)).identity.device_name == "laptop"
        with pytest.raises(RefusedError, match="was revoked"):
            await sessions.check(revoked)
        [report] = await store.read(lambda db: read_invites(db, now))
        assert (report.state, report.uses, report.maker) == ("open", 2, "laptop")
        invite = await store.read(lambda db: unseal_invite(db, files, report.id))
        assert (await store.read(lambda db: check_invite(db, keyring, invite, now)))[0] == report.id


def test_format_1_gains_no_role_and_format_2_opens_whole(state_1, tmp_path_factory):
    newer, files = tmp_path_factory.mktemp("newer") / "beamd.db", Secrets(state_1)
    shutil.copy(state_1 / "beamd.db", newer)
    with contextlib.closing(open_current(state_1 / "beamd.db")) as db:
        assert (read_invites(db, 0)[0].role, read_devices(db, files, [2])[0].sbrp_key) == ("device", None)

    with contextlib.closing(sqlite3.connect(newer)) as db:
        db.executescript(Path(__file__).with_name("database-2.sql").read_text())
    with contextlib.closing(open_current(newer)) as db:
        [relay], [listener] = read_satellites(db, "").relays, read_listeners(db)
        assert (relay.endpoints[0].ip, relay.capacity.max_sessions, relay.region) == (
            "203.0.113.42",
            100,
            "eu-west",
        )
        assert read_identity(db, relay.relay_id).role == read_invites(db, 0)[0].role == "relay"
        assert (listener.device_id, listener.label, listener.key_digest) == (2, "22", digest_of("an API key"))
        assert read_devices(db, files, [2])[0].sbrp_key == listener.public_key


def at_format(directory, number):
    with contextlib.closing(sqlite3.connect(directory / "beamd.db")) as db:
        for each in range(2, number + 1):
            db.executescript(Path(__file__).with_name(f"database-{each}.sql").read_text())
    return contextlib.closing(open_current(directory / "beamd.db"))


def test_format_2_gains_no_gate(state_1):
    with at_format(state_1, 2) as db:
        assert not any(each.gated for each in (*read_devices(db, Secrets(state_1)), *read_invites(db, 0)))


def test_format_3_opens_whole(state_1):
    with at_format(state_1, 3) as db:
        [device] = read_devices(db, Secrets(state_1), [2])
        assert (device.gated, device.signer, read_invites(db, 0)[0].gated) == (True, "an attester", True)
        assert (_gating.read_epoch(db), _gating.read_scores(db)[2].overall) == ((1007, 1797800060.5), 0.4)
        assert _gating.read_benchmark(db, "laptop", 2).scores == {"overall": 0.4, "disks": 2}
        assert _gating.read_verdicts(db)[2][:2] == ("DENIED", "score_too_low")


async def test_format_4_opens_whole_and_its_tokens_stay_spent(state_1):
    with at_format(state_1, 4) as db:
        assert passkeys_named(db, "guest") == [("AAAA", "guest", 2, 2, "a key", 7, None, None)]
        assert db.execute("SELECT text = file_text FROM policy").fetchone() == (1,)
        assert member_with_user_id(db, "Guest@example.org") == 2
    marks = [
        Mark(SpentUnder(tag, False, None), byte * 32)
        for tag, byte in (("a tag", b"n"), ("a tag", b"m"), ("closed", b"m"))
    ]
    with Store(state_1) as store:
        assert await Nullifiers(store).spend(marks) == [Fate.REPLAYED, Fate.FRESH, Fate.KEY_CLOSED]


def test_format_5_opens_whole(state_1):
    with at_format(state_1, 5) as db:
        db.execute("DELETE FROM ban")  # the sample's device is banned, which shuts its account out
        assert _accounts.account_of_session(db, "a cookie", 0) == (1, 2, "guest")
        assert _accounts.read_places(db, 1) == [(1, "guest", "an invite", None, "family kids", 1)]
        assert [each["opens"] for each in db.view("passkeys").rows] == ["tokens", "page", "console"]
        assert stored_policy_text(db) == "# from the console"


def test_a_wallet_of_format_1_opens_whole(tmp_path):
    (tmp_path / "wallet").mkdir()
    (tmp_path / "wallet/passes.json").write_text(
        '{"format": 1, "known_keys": {"k": "d"},'
        ' "passes": [{"token": "BAAA", "version": 4, "key_id": "k", "audience": "a", "expires_at": null}]}'
    )
    assert read_wallet(tmp_path) == Wallet(1, [Pass("BAAA", 4, "k", "a", None)], {"k": "d"})


def test_an_attached_relays_state_of_format_1_opens_whole(tmp_path):
    (tmp_path / "satellite.json").write_text(
        '{"format": 1, "host": "vpn.example", "port": 8443, "root_key": "AAAA"}'
    )
    (tmp_path / "satellite.key").write_bytes(base64.b64encode(b"s" * 32) + b"\n")
    assert (read_attachment(tmp_path), read_seed(tmp_path)) == (
        Attachment(1, "vpn.example", 8443, "AAAA"),
        b"s" * 32,
    )


def test_an_attached_exits_state_of_format_2_opens_whole(tmp_path):
    (tmp_path / "satellite.json").write_text(
        '{"format": 2, "host": "h", "port": 1, "root_key": "AAAA", "role": "exit"}'
    )
    assert read_attachment(tmp_path) == Attachment.of("h", 1, "AAAA", "exit")
    assert Attachment.of("h", 1, "AAAA", "relay").format == 1


def test_a_machines_state_of_format_1_opens_whole(tmp_path):
    (tmp_path / "device.json").write_text(
        '{"format": 1, "host": "vpn.example", "port": 8443, "name": "laptop", "root_key": "%s",'
        ' "wishes": {"full_tunnel": true, "routes": ["192.168.6.0/24"]}}' % ("A" * 43)
    )
    for name in ("identity.key", "wireguard.key"):
        (tmp_path / name).write_bytes(base64.b64encode(name[0].encode() * 32) + b"\n")
    joined = read_membership(tmp_path)
    assert (joined.name, joined.wishes) == ("laptop", Wishes(True, ("192.168.6.0/24",)))
    assert Keys.read(tmp_path) == (b"i" * 32, b"w" * 32)
    assert open_session(tmp_path).https.authority == "vpn.example:8443"
    # Others have pinned the key that is derived from this one.
    assert derive_sbrp_seed(b"i" * 32).hex()[:16] == "48bb99007a37c317"


def test_a_migration_that_rebuilds_a_table_keeps_the_rows_that_refer_to_it(state_1, monkeypatch):
    rebuild = """
        CREATE TABLE new (id INTEGER PRIMARY KEY); INSERT INTO new SELECT id FROM device %s;
        PRAGMA legacy_alter_table = ON; DROP TABLE device; ALTER TABLE new RENAME TO device;
    """
    scripts, path = _migrations._SCRIPTS, state_1 / "beamd.db"
    for module in (_migrations, _database):
        monkeypatch.setattr(module, "VERSION", len(scripts) + 1)
    monkeypatch.setattr(_migrations, "_SCRIPTS", (*scripts, rebuild % "WHERE id = 1"))
    with pytest.raises(BeamError, match="refers to no device"):
        open_current(path)
    monkeypatch.setattr(_migrations, "_SCRIPTS", (*scripts, rebuild % ""))
    with contextlib.closing(open_current(path)) as db:
        assert (db.table("identity").count, db.execute("PRAGMA foreign_keys").fetchone()) == (1, (1,))


def test_backup_format_1_is_accepted(state_1):
    files = {path.name: path.read_bytes() for path in state_1.iterdir()} | {"beamd.toml": b"# ours\n"}
    manifest = {"format": 1, "database_format": 1, "beamd": "0.1.0", "created_at": "2026-12-20T08:00:00Z"}
    backup = read_backup(pack_backup(files, manifest), "backup")
    assert (backup.devices, backup.box.port, backup.settings) == (2, 7000, b"# ours\n")


def test_a_newer_attachment_is_not_taken_for_a_damaged_one(tmp_path):
    (tmp_path / "satellite.json").write_text('{"format": 99, "boxes": []}')
    with pytest.raises(BeamError, match="format 99, from a newer beamd"):
        read_attachment(tmp_path)
