-- Run after database-4.sql, this gives format 5, as released. Never edit this file.
PRAGMA user_version = 5;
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

UPDATE policy SET text = '# from the console';
INSERT INTO account VALUES (1, 2);
INSERT INTO account_session VALUES ('acd33f2619a89184005437a47415ec20c54ed36bb443411d9eadb91512ddfd27', 1, '2028-01-01T00:00:00Z');
INSERT INTO place VALUES (1, 1, 2, 'an invite', NULL, NULL, 'family kids', 1, NULL);
INSERT INTO passkey VALUES
    ('BBBB', 'guest', 2, NULL, 'a key', 1, '2026-12-21T00:00:00Z', 1, NULL),
    ('CCCC', 'laptop', 1, NULL, 'a key', 1, '2026-12-21T00:00:00Z', NULL, 'a tag');
