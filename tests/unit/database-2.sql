-- Run after database-1.sql, this gives format 2, as released. Never edit this file.
PRAGMA user_version = 2;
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

UPDATE device SET sbrp_key = 'A6EHv_POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg' WHERE id = 2;
UPDATE invite SET role = 'relay';
INSERT INTO identity (wavry_id, display_name) VALUES ('F0VTtFbd38aQjsqxwQH-arIeK6oGF3lbfUOmNIKZP9U', 'relay');
INSERT INTO satellite VALUES ('F0VTtFbd38aQjsqxwQH-arIeK6oGF3lbfUOmNIKZP9U', 'relay',
    '{"relay_id":"F0VTtFbd38aQjsqxwQH-arIeK6oGF3lbfUOmNIKZP9U","endpoints":[{"ip":"203.0.113.42","port":4000,"proto":"udp"}],"capacity":{"max_sessions":100,"mbps":1000},"region":"eu-west","asn":64500,"features":["udp"]}',
    '2026-12-20T20:00:00Z');
INSERT INTO listener VALUES (2, '22', 'A6EHv_POEL4dcN0Y50vAmWfk1jCbpQ1fHdyGZBJVMbg',
    '05576ecdfc69d74646c5d3f99f7bc2089d52cad6863ad2df06b77b4f6002e161', '2026-12-20T20:00:00Z');
