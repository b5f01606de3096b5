"""The relays: UDP under leases, and SBRP. They know tokens, and nothing of members or policy."""
