"""BiBEAM's coordinator. All that it knows of a peer is in memory, and none of it is logged."""
