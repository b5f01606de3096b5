"""`beam exit`: a seat, its tunnel, and the kill switch."""
