"""What an admission becomes on the wire: its peer's token and answer, and its forwarders' orders."""

from collections.abc import Callable
from datetime import UTC, datetime
from ipaddress import IPv4Network

import msgspec

from beamd.coordinator._cohorts._model import Admission
from beamd.wire import _bibeam
from beamd.wire._addresses import EVERYWHERE
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._bibeam import MTU, Claims, SessionClaims, seat_addresses
from beamd.wire._leases import ChainOrder

_KEEPALIVE_SECONDS = 25
_ANY_SOURCE = "0.0.0.0:0"


def as_time(unix_time: float) -> datetime:
    return datetime.fromtimestamp(int(unix_time), UTC)


def chain_order(admission: Admission, place: int) -> ChainOrder:
    sites, offer = admission.sites, admission.sites[-1].offer
    assert offer
    assert admission.bind_key
    return ChainOrder(
        source=sites[place - 1].endpoint if place else None,
        bind_key=None if place else encode_bytes(admission.bind_key),
        own=sites[place].endpoint,
        destination=sites[place + 1].endpoint,
        expires_at=admission.cohort.deadline,
        mbps=2 * offer.seat_mbps,  # the exit's own limit is the one that a seat should meet
    )


def _claims(admission: Admission, max_bytes: int, now: float) -> Claims:
    cohort, ends = admission.cohort, as_time(admission.cohort.deadline)
    path = [each.id for each in admission.path]
    return Claims(
        as_time(now),
        as_time(now),
        ends,
        SessionClaims(admission.peer.registration.peer_id, cohort.id, ends, [cohort.exit.id], path),
        beamd_tunnel=_bibeam.TunnelClaims(
            encode_bytes(admission.wish.wireguard_key),
            admission.number,
            admission.chain_id,
            admission.serial,
            max_bytes,
        ),
    )


def _regions(admission: Admission) -> dict[str, str]:
    return {admission.cohort.exit.id: region} if (region := admission.sites[-1].region) else {}


def _response(admission: Admission, token: str, size: int) -> _bibeam.MatchResponse:
    cohort, sites, offer = admission.cohort, admission.sites, admission.sites[-1].offer
    assert offer
    subnet, ends = IPv4Network(offer.subnet), as_time(cohort.deadline)
    assignment = _bibeam.Assignment(
        cohort.id,
        [cohort.exit.id],
        _regions(admission),
        ends,
        as_time(cohort.repool_at),
        size,
        list(token.encode()),
        _bibeam.WireGuardConfig(
            list(admission.wish.wireguard_key),
            list(decode_bytes(offer.wireguard_key, "the exit's key")),
            sites[0].endpoint,
            list(map(str, EVERYWHERE)),
            _KEEPALIVE_SECONDS,
        ),
        _bibeam.TunnelSettings(
            list(map(str, seat_addresses(subnet, admission.number))),
            str(subnet[1]),
            MTU,
            list(decode_bytes(offer.door_key, "the exit's key")),
            list(admission.bind_key) if admission.bind_key else None,
            sites[0].own,
        ),
    )
    if not admission.chain_id:
        return _bibeam.MatchResponse(single=assignment)
    sources = [_ANY_SOURCE, *(each.endpoint for each in sites)]
    chain = [
        _bibeam.ForwarderLease(node.id, admission.chain_id, sources[place], sites[place + 1].endpoint, ends)
        for place, node in enumerate(admission.forwarders)
    ]
    fields = msgspec.structs.asdict(assignment)
    return _bibeam.MatchResponse(
        multiple=_bibeam.MultiHopAssignment(**fields, exit=cohort.exit.id, forwarder_chain=chain)
    )


def mint(
    admission: Admission, sign: Callable[[Claims], str], size: int, max_bytes: int, now: float
) -> tuple[bytes, bytes]:
    """The answer to its match, and its event. It reads nothing that changes, so any thread may call it."""
    response, cohort = _response(admission, sign(_claims(admission, max_bytes, now)), size), admission.cohort
    view = _bibeam.CohortView(
        cohort.id,
        [admission.peer.registration.peer_id],
        [cohort.exit.id],
        _regions(admission),
        as_time(now),
        size,
    )
    return msgspec.json.encode(response), msgspec.json.encode(_bibeam.CohortAssigned(view, response))
