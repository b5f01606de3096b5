-- Run after database-3.sql, this gives format 4, as released. Never edit this file.
PRAGMA user_version = 4;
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

-- With no time and no row number, it does not tell when or in what order tokens were spent.
CREATE TABLE nullifier (
    key_id INTEGER NOT NULL,
    digest BLOB NOT NULL,
    PRIMARY KEY (key_id, digest)
) STRICT, WITHOUT ROWID;

CREATE VIEW passkeys AS
SELECT passkey.id, username, member.name AS member,
    (SELECT name FROM device WHERE id = maker_id) AS maker, passkey.created_at
FROM passkey JOIN member ON member.id = member_id ORDER BY passkey.rowid;

UPDATE member SET user_id = 'Guest@example.org' WHERE name = 'guest';
INSERT INTO passkey VALUES ('AAAA', 'guest', 2, 2, 'a key', 7, '2026-12-21T00:00:00Z');
INSERT INTO token_key VALUES (1, 'a tag', 0, NULL, 0, 1), (2, 'closed', 0, 5, 1, 0);
INSERT INTO nullifier VALUES (1, x'6e6e6e6e6e6e6e6e6e6e6e6e6e6e6e6e');
