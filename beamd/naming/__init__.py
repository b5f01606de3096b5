"""The DNS server of a box or an exit."""
