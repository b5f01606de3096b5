"""Both ends of SBRP, for Trio: messages encrypted end to end, through a relay on a WebSocket."""

from beamd.sbrp._crypto import MAX_PLAINTEXT, fingerprint, public_key
from beamd.sbrp._errors import SbrpError
from beamd.sbrp._pins import Pins
from beamd.sbrp._session import Session
from beamd.sbrp._urls import connect, serve

__all__ = ["MAX_PLAINTEXT", "Pins", "SbrpError", "Session", "connect", "fingerprint", "public_key", "serve"]
