-- Run after database-2.sql, this gives format 3, as released. Never edit this file.
PRAGMA user_version = 3;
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

UPDATE device SET gated = 1, attester = 'an attester' WHERE id = 2;
UPDATE invite SET gated = 1;
UPDATE epoch SET highest_id = 1007, held_until = 1797800060.5;
INSERT INTO benchmark VALUES (2, 'an attester', '2026-12-20T20:53:20Z', 1797800000.0, 1797800001.0, 0.4, 'v1',
    '{"overall": 0.4, "disks": 2}', 'a note', 'AAAA');
INSERT INTO verdict VALUES (2, 'DENIED', 'score_too_low', 'score 0.40 < threshold 0.70', '2026-12-20T20:54:00Z');
