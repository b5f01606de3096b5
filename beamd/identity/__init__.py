"""Members, devices, invites, sessions and bans; the box's keys, audit log and rate limits."""
