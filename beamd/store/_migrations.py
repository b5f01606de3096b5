"""The schema, as numbered migrations. A released migration is never edited: add the next one.

Tables have singular names and may change. Views have plural names, and are documented and stable.
"""

import sqlite_utils

from beamd._errors import BeamError

_SCRIPTS = (
    # 1
    """
    CREATE TABLE box (
        id INTEGER PRIMARY KEY CHECK (id = 1),
        public_key TEXT NOT NULL,
        port INTEGER NOT NULL,
        addresses TEXT NOT NULL,  -- with prefixes, between spaces: the IPv4 pool's, the IPv6 pool's, others
        last_assigned TEXT,       -- so that a removed device's address is not the next one given out
        root_key TEXT             -- the public half; NULL until the first start
    ) STRICT;

    CREATE TABLE member (
        id INTEGER PRIMARY KEY AUTOINCREMENT,  -- 1 is the owner
        name TEXT NOT NULL UNIQUE,
        inviter_id INTEGER REFERENCES member,
        allowance INTEGER NOT NULL DEFAULT 0,  -- uses of invites that the member may still cause
        created_at TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ'))
    ) STRICT;
    CREATE INDEX member_by_inviter ON member (inviter_id);
    INSERT INTO member (id, name) VALUES (1, 'owner');

    CREATE TABLE device (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        name TEXT NOT NULL UNIQUE,
        member_id INTEGER NOT NULL REFERENCES member,
        public_key TEXT UNIQUE,        -- WireGuard's; NULL for a Wavry user with no tunnel
        address TEXT NOT NULL UNIQUE,
        address6 TEXT UNIQUE,
        full_tunnel INTEGER,           -- NULL if beamd did not write the device's file
        sealed_preshared_key TEXT,     -- encrypted under seal.key
        keepalive_seconds INTEGER NOT NULL DEFAULT 0,
        invite_id TEXT,                -- the one that it joined by, which may be gone
        created_at TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ'))
    ) STRICT;
    CREATE INDEX device_by_member ON device (member_id);

    CREATE TABLE device_group (
        device_id INTEGER NOT NULL REFERENCES device ON DELETE CASCADE,
        name TEXT NOT NULL,
        PRIMARY KEY (device_id, name)
    ) STRICT;

    CREATE TABLE device_route (
        device_id INTEGER NOT NULL REFERENCES device ON DELETE CASCADE,
        network TEXT NOT NULL,
        offered INTEGER NOT NULL,  -- it is routed while it is both offered and approved
        approved INTEGER NOT NULL,
        PRIMARY KEY (device_id, network)
    ) STRICT;
    CREATE UNIQUE INDEX approved_route ON device_route (network) WHERE approved;

    CREATE TABLE device_contact (
        device_id INTEGER PRIMARY KEY REFERENCES device ON DELETE CASCADE,
        endpoint TEXT,
        dialled_address TEXT,
        last_handshake TEXT,
        received_bytes INTEGER NOT NULL DEFAULT 0,
        sent_bytes INTEGER NOT NULL DEFAULT 0
    ) STRICT;

    CREATE TABLE identity (
        wavry_id TEXT PRIMARY KEY,
        display_name TEXT NOT NULL,
        device_id INTEGER UNIQUE REFERENCES device ON DELETE CASCADE,       -- NULL for a guest
        token_tag TEXT NOT NULL DEFAULT (lower(hex(randomblob(12)))),       -- a new one ends every token
        created_at TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ'))
    ) STRICT;

    CREATE TABLE revoked_token (
        subject TEXT NOT NULL,
        jti TEXT NOT NULL,
        expires_at TEXT NOT NULL,
        PRIMARY KEY (subject, jti)
    ) STRICT, WITHOUT ROWID;

    CREATE TABLE keyring (
        id TEXT PRIMARY KEY,
        purpose TEXT NOT NULL,
        public_key TEXT,              -- NULL for a symmetric key
        sealed_secret TEXT NOT NULL,  -- encrypted under seal.key
        created_at TEXT NOT NULL,
        retires_at TEXT               -- NULL while it is the active one
    ) STRICT;
    CREATE UNIQUE INDEX active_key ON keyring (purpose) WHERE retires_at IS NULL;

    CREATE TABLE invite (
        id TEXT PRIMARY KEY,
        code_digest TEXT NOT NULL UNIQUE,
        sealed_text TEXT NOT NULL,    -- encrypted under seal.key
        key_id TEXT NOT NULL,
        inviter_id INTEGER NOT NULL REFERENCES member ON DELETE CASCADE,
        maker_id INTEGER,             -- the device that made it; NULL for the admin
        member_id INTEGER REFERENCES member ON DELETE CASCADE,  -- NULL: each use adds a new member
        device_name TEXT,
        group_names TEXT NOT NULL,    -- between spaces
        uses INTEGER NOT NULL,
        used INTEGER NOT NULL DEFAULT 0 CHECK (used <= uses),
        revoked INTEGER NOT NULL DEFAULT 0,
        created_at TEXT NOT NULL,
        expires_at TEXT NOT NULL
    ) STRICT;
    CREATE INDEX invite_by_inviter ON invite (inviter_id);
    CREATE INDEX invite_by_member ON invite (member_id);
    CREATE INDEX invite_by_maker ON invite (maker_id);
    CREATE INDEX invite_by_device_name ON invite (device_name) WHERE device_name IS NOT NULL;

    CREATE TABLE ban (
        ban_id TEXT PRIMARY KEY,
        target_type TEXT NOT NULL,  -- user or relay: a Wavry id; device: a WireGuard key; member: a name
        target_id TEXT NOT NULL,
        name TEXT,                  -- the device's or member's, when it was banned
        reason TEXT,
        created_at TEXT NOT NULL,
        expires_at TEXT,
        tree TEXT NOT NULL,         -- the member whose tree was banned, or '' for a ban of its own
        UNIQUE (target_id, target_type, tree)
    ) STRICT;

    CREATE TABLE audit_entry (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        at TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ')),
        action TEXT NOT NULL,
        actor TEXT NOT NULL,
        subject TEXT NOT NULL,
        details TEXT NOT NULL,
        routine INTEGER NOT NULL,   -- each kind has a bound of its own
        number INTEGER NOT NULL,    -- counts up within its kind
        UNIQUE (routine, number)
    ) STRICT;

    CREATE TABLE policy (
        id INTEGER PRIMARY KEY CHECK (id = 1),
        text TEXT NOT NULL          -- the last file that was accepted
    ) STRICT;

    CREATE VIEW devices AS
    SELECT device.name, member.name AS member, address, address6,
        (SELECT group_concat(name, ' ') FROM device_group WHERE device_id = device.id) AS group_names,
        (SELECT group_concat(network, ' ') FROM device_route
            WHERE device_id = device.id AND offered AND approved) AS routes,
        full_tunnel, endpoint, last_handshake,
        coalesce(received_bytes, 0) AS received_bytes, coalesce(sent_bytes, 0) AS sent_bytes,
        public_key, wavry_id,
        EXISTS (SELECT 1 FROM ban WHERE target_id = wavry_id AND target_type IN ('user', 'relay')
            OR target_id = public_key AND target_type = 'device'
            OR target_id = member.name AND target_type = 'member') AS banned,
        device.created_at
    FROM device
    JOIN member ON member.id = member_id
    LEFT JOIN device_contact ON device_contact.device_id = device.id
    LEFT JOIN identity ON identity.device_id = device.id
    ORDER BY device.name;

    CREATE VIEW members AS
    SELECT member.name, member.id = 1 AS is_owner,
        (SELECT count(*) FROM device WHERE member_id = member.id) AS devices,
        inviter.name AS inviter, member.allowance,
        EXISTS (SELECT 1 FROM ban WHERE target_id = member.name AND target_type = 'member') AS banned,
        member.created_at
    FROM member LEFT JOIN member AS inviter ON inviter.id = member.inviter_id
    ORDER BY member.name;

    CREATE VIEW routes AS
    SELECT device.name AS device, network, offered, approved
    FROM device_route JOIN device ON device.id = device_id
    ORDER BY device.name, network;

    CREATE VIEW invites AS
    SELECT invite.id, inviter.name AS inviter, member.name AS member, device_name AS name,
        nullif(group_names, '') AS group_names, uses, used, revoked, invite.created_at, expires_at,
        (SELECT name FROM device WHERE id = maker_id) AS maker
    FROM invite
    JOIN member AS inviter ON inviter.id = invite.inviter_id
    LEFT JOIN member ON member.id = member_id
    ORDER BY invite.rowid;

    CREATE VIEW bans AS
    SELECT ban_id, target_type, target_id, name, reason, created_at, expires_at, nullif(tree, '') AS tree
    FROM ban ORDER BY rowid;

    CREATE VIEW keys AS
    SELECT id, purpose, public_key, created_at, retires_at FROM keyring ORDER BY purpose, rowid;

    CREATE VIEW audit_entries AS
    SELECT id, at, action, actor, subject, details, routine FROM audit_entry ORDER BY id;
    """,
    # 2
    """
    ALTER TABLE device ADD COLUMN sbrp_key TEXT;  -- NULL unless it finds its own paths to other machines
    ALTER TABLE invite ADD COLUMN role TEXT;      -- NULL if it admits devices

    CREATE TABLE satellite (
        wavry_id TEXT PRIMARY KEY REFERENCES identity ON DELETE CASCADE,
        role TEXT NOT NULL,
        registration TEXT NOT NULL,  -- JSON: what it last said of itself
        created_at TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ'))
    ) STRICT;

    CREATE TABLE listener (
        device_id INTEGER NOT NULL REFERENCES device ON DELETE CASCADE,
        label TEXT NOT NULL,              -- a TCP port's number, or a name
        public_key TEXT NOT NULL,
        key_digest TEXT NOT NULL UNIQUE,  -- of its API key
        created_at TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ')),
        PRIMARY KEY (device_id, label)
    ) STRICT;

    DROP VIEW invites;
    CREATE VIEW invites AS
    SELECT invite.id, inviter.name AS inviter, member.name AS member, device_name AS name,
        nullif(group_names, '') AS group_names, uses, used, revoked, invite.created_at, expires_at,
        (SELECT name FROM device WHERE id = maker_id) AS maker, coalesce(role, 'device') AS role
    FROM invite
    JOIN member AS inviter ON inviter.id = invite.inviter_id
    LEFT JOIN member ON member.id = member_id
    ORDER BY invite.rowid;

    CREATE VIEW satellites AS
    SELECT wavry_id, role, json_extract(registration, '$.region') AS region, created_at
    FROM satellite ORDER BY rowid;

    CREATE VIEW daemons AS
    SELECT device.name || ':' || label AS daemon_id, device.name AS device, listener.public_key,
        listener.created_at
    FROM listener JOIN device ON device.id = device_id
    ORDER BY 1;
    """,
    # 3
    """
    ALTER TABLE device ADD COLUMN gated INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE device ADD COLUMN attester TEXT;  -- the only key that may sign for it; NULL for its own
    ALTER TABLE invite ADD COLUMN gated INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE invite ADD COLUMN attester TEXT;

    CREATE TABLE epoch (
        id INTEGER PRIMARY KEY CHECK (id = 1),
        highest_id INTEGER NOT NULL,  -- no epoch has had a higher number
        held_until REAL               -- while the verdicts are from before a restart, in Unix seconds
    ) STRICT;
    INSERT INTO epoch VALUES (1, 0, NULL);

    CREATE TABLE benchmark (
        device_id INTEGER PRIMARY KEY REFERENCES device ON DELETE CASCADE,
        signer TEXT NOT NULL,
        timestamp TEXT NOT NULL,  -- as it was signed
        signed_at REAL NOT NULL,  -- the same, in Unix seconds
        received_at REAL NOT NULL,
        overall REAL NOT NULL,
        suite_version TEXT NOT NULL,
        scores TEXT NOT NULL,     -- JSON, as it was signed
        notes TEXT,
        signature TEXT NOT NULL
    ) STRICT;

    CREATE TABLE verdict (
        device_id INTEGER PRIMARY KEY REFERENCES device ON DELETE CASCADE,
        membership TEXT NOT NULL,
        cause TEXT NOT NULL,
        reason TEXT NOT NULL,
        since TEXT NOT NULL
    ) STRICT;

    CREATE VIEW gated_devices AS
    SELECT name, coalesce(membership, 'UNKNOWN') AS membership, reason, since, attester, overall, scores,
        timestamp, strftime('%Y-%m-%dT%H:%M:%SZ', received_at, 'unixepoch') AS received_at,
        suite_version, notes
    FROM device
    LEFT JOIN verdict ON verdict.device_id = device.id
    LEFT JOIN benchmark ON benchmark.device_id = device.id
    WHERE gated ORDER BY name;

    DROP VIEW invites;
    CREATE VIEW invites AS
    SELECT invite.id, inviter.name AS inviter, member.name AS member, device_name AS name,
        nullif(group_names, '') AS group_names, uses, used, revoked, invite.created_at, expires_at,
        (SELECT name FROM device WHERE id = maker_id) AS maker, coalesce(role, 'device') AS role,
        gated, attester
    FROM invite
    JOIN member AS inviter ON inviter.id = invite.inviter_id
    LEFT JOIN member ON member.id = member_id
    ORDER BY invite.rowid;

    DROP VIEW audit_entries;
    CREATE VIEW audit_entries AS
    SELECT id, at, action, actor, subject, details, routine > 0 AS routine FROM audit_entry ORDER BY id;
    """,
    # 4
    """
    ALTER TABLE member ADD COLUMN user_id TEXT;  -- its id in Freebird's routes, if that cannot be a name
    CREATE UNIQUE INDEX member_by_user_id ON member (user_id);
    ALTER TABLE box ADD COLUMN registered_owner TEXT;  -- a user id, which confers nothing
    ALTER TABLE invite ADD COLUMN invitee_id INTEGER REFERENCES member ON DELETE SET NULL;  -- its last user
    UPDATE invite SET invitee_id = used.member_id
    FROM (SELECT invite_id, member_id, max(id) FROM device GROUP BY invite_id) AS used
    WHERE used.invite_id = invite.id;
    CREATE INDEX invite_by_invitee ON invite (invitee_id);

    CREATE TABLE passkey (
        id TEXT PRIMARY KEY,
        username TEXT NOT NULL,
        member_id INTEGER NOT NULL REFERENCES member ON DELETE CASCADE,
        maker_id INTEGER,  -- the device whose session enrolled it; NULL for an invite
        public_key TEXT NOT NULL,
        sign_count INTEGER NOT NULL,
        created_at TEXT NOT NULL DEFAULT (strftime('%Y-%m-%dT%H:%M:%SZ'))
    ) STRICT;
    CREATE INDEX passkey_by_username ON passkey (username);
    CREATE INDEX passkey_by_member ON passkey (member_id);
    CREATE INDEX passkey_by_maker ON passkey (maker_id);

    CREATE TABLE quota (
        member_id INTEGER NOT NULL REFERENCES member ON DELETE CASCADE,
        kind TEXT NOT NULL,
        day INTEGER NOT NULL,
        used INTEGER NOT NULL,
        PRIMARY KEY (member_id, kind)
    ) STRICT, WITHOUT ROWID;

    CREATE TABLE spent_work (digest BLOB PRIMARY KEY, expires_at INTEGER NOT NULL) STRICT, WITHOUT ROWID;
    CREATE INDEX spent_work_by_expiry ON spent_work (expires_at);

    CREATE TABLE token_key (
        id INTEGER PRIMARY KEY,
        tag TEXT NOT NULL UNIQUE,  -- a V4 key's public point, or a V5 key's id
        own INTEGER NOT NULL,
        expires_at INTEGER,
        closed INTEGER NOT NULL DEFAULT 0,  -- it never verifies again, so its nullifiers can go
        spent INTEGER NOT NULL DEFAULT 0
    ) STRICT;

    -- It has no time and no row number. Only the layout of the files shows the order of recent rows.
    CREATE TABLE nullifier (
        key_id INTEGER NOT NULL,
        digest BLOB NOT NULL,
        PRIMARY KEY (key_id, digest)
    ) STRICT, WITHOUT ROWID;

    CREATE VIEW passkeys AS
    SELECT passkey.id, username, member.name AS member,
        (SELECT name FROM device WHERE id = maker_id) AS maker, passkey.created_at
    FROM passkey JOIN member ON member.id = member_id ORDER BY passkey.rowid;
    """,
    # 5
    """
    ALTER TABLE policy ADD COLUMN file_text TEXT;  -- the file as last read; `text` may be the console's
    UPDATE policy SET file_text = text;

    -- Someone who has accepted an invite in a browser.
    CREATE TABLE account (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        member_id INTEGER NOT NULL REFERENCES member ON DELETE CASCADE
    ) STRICT;
    CREATE INDEX account_by_member ON account (member_id);

    CREATE TABLE account_session (
        digest TEXT PRIMARY KEY,
        account_id INTEGER NOT NULL REFERENCES account ON DELETE CASCADE,
        expires_at TEXT NOT NULL
    ) STRICT;
    CREATE INDEX session_by_account ON account_session (account_id);

    -- One use of an invite, with its terms. It holds one device at a time.
    CREATE TABLE place (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        account_id INTEGER NOT NULL REFERENCES account ON DELETE CASCADE,
        member_id INTEGER NOT NULL REFERENCES member ON DELETE CASCADE,
        invite_id TEXT NOT NULL,
        maker_id INTEGER,
        device_name TEXT,
        group_names TEXT NOT NULL,
        device_id INTEGER UNIQUE REFERENCES device ON DELETE CASCADE,
        expires_at TEXT  -- until it is first filled
    ) STRICT;
    CREATE INDEX place_by_name ON place (device_name);
    CREATE INDEX place_by_expiry ON place (expires_at);
    CREATE INDEX place_by_account ON place (account_id);
    CREATE INDEX place_by_member ON place (member_id);
    CREATE INDEX place_by_maker ON place (maker_id);

    ALTER TABLE passkey ADD COLUMN account_id INTEGER REFERENCES account ON DELETE CASCADE;
    ALTER TABLE passkey ADD COLUMN admin_tag TEXT;  -- of the admin key under which it was enrolled
    CREATE INDEX passkey_by_account ON passkey (account_id);

    DROP VIEW passkeys;
    CREATE VIEW passkeys AS
    SELECT passkey.id, username, member.name AS member,
        (SELECT name FROM device WHERE id = maker_id) AS maker, passkey.created_at,
        iif(admin_tag IS NULL, iif(account_id IS NULL, 'tokens', 'page'), 'console') AS opens
    FROM passkey JOIN member ON member.id = member_id ORDER BY passkey.rowid;
    """,
)

VERSION = len(_SCRIPTS)


def version_of(db: sqlite_utils.Database) -> int:
    return int(db.execute("PRAGMA user_version").fetchone()[0])


def migrate(db: sqlite_utils.Database) -> None:
    """Call within a transaction, so that an upgrade happens whole or not at all, and with foreign keys
    off: rebuilding a table would otherwise delete the rows that refer to it."""
    for number in range(version_of(db) + 1, VERSION + 1):
        db.executescript(_SCRIPTS[number - 1])
        if orphan := db.execute("PRAGMA foreign_key_check").fetchone():
            raise BeamError(
                f"the database cannot be upgraded, as a row of {orphan[0]} refers to no {orphan[2]}; "
                "mend it with sqlite3"
            )
        db.execute(f"PRAGMA user_version = {number}")
