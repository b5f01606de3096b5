"""Gets and redeems anonymous tokens, from a beamd box or any Freebird server."""

from beamd.passes._client import Client
from beamd.passes._types import Pass, PassError

__all__ = ["Client", "Pass", "PassError"]
