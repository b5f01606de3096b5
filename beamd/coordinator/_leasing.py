"""Signs leases, and keeps each relay told of which are in force. Never waits."""

import os
import uuid
from typing import NamedTuple

import msgspec

from beamd._settings._schema import Relay as RelaySettings
from beamd.coordinator._relay_pool import Relay
from beamd.identity._keyring import LEASE, Keyring
from beamd.relay._paseto import signer
from beamd.wire._addresses import join_host_port
from beamd.wire._base64 import encode_bytes
from beamd.wire._leases import ISSUER, Lease, LeaseClaims, Orders, RateLimit
from beamd.wire._relay_datagrams import Rejection

SEQUENCE_WINDOW = 4096


class Granted(NamedTuple):
    relay: Relay
    claims: LeaseClaims
    tokens: tuple[str, str]
    """The client's, and the server's."""

    def for_end(self, role: int, now: float) -> Lease:
        claims, relay = self.claims, self.relay
        left, lifetime = round(claims.exp - now, 3), claims.exp - claims.iat
        return Lease(
            self.tokens[role],
            claims.jti,
            relay.id,
            relay.registration.endpoints,
            relay.own,
            claims.exp,
            left,
            lifetime,
        )


def grant(
    keyring: Keyring,
    settings: RelaySettings,
    relay: Relay,
    session_id: str,
    peers: tuple[str, str],
    now: float,
) -> Granted:
    """Any earlier lease of the session on this relay is denied from now on."""
    endpoints, sign = relay.registration.endpoints, signer(keyring.active(LEASE).secret)
    claims = LeaseClaims(
        iss=ISSUER,
        sub=session_id,
        iat=int(now),
        exp=int(now) + settings.lease_seconds,
        nbf=int(now),
        jti=str(uuid.uuid4()),
        relay_id=relay.id,
        relay_endpoint=join_host_port(endpoints[0].ip, endpoints[0].port),
        peers=peers,
        allowed_ports=sorted({each.port for each in endpoints}),
        rate_limit=RateLimit(min(settings.soft_mbps, settings.hard_mbps), settings.hard_mbps),
        nonce=encode_bytes(os.urandom(16)),
        seq_window=SEQUENCE_WINDOW,
        role="client",
    )
    relay.leases[session_id] = claims.jti
    if relay.obey:
        relay.obey(Orders(leases={session_id: claims.jti}))
    tokens = sign(claims), sign(msgspec.structs.replace(claims, role="server"))
    return Granted(relay, claims, tokens)


def revoke(granted: Granted, reason: Rejection) -> None:
    del granted.relay.leases[granted.claims.sub]
    if granted.relay.obey:
        granted.relay.obey(Orders(ended={granted.claims.sub: reason}))


def brief(keyring: Keyring, relay: Relay) -> None:
    """Tell a relay everything. It drops what is not listed, so nothing that it missed lives on."""
    if relay.obey:
        relay.obey(Orders(keyring.public_keys(LEASE), relay.leases))
