"""The two relays, the forwarder and the exit. They know tokens, and nothing of members or policy."""
