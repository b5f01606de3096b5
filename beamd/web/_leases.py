"""Wavry's routes for connecting, sessions and leases."""

import secrets

from beamd._errors import RefusedError
from beamd.coordinator._meeting import Meeting
from beamd.web._api import Api
from beamd.web._guard import Caller, Credential
from beamd.wire import _leases
from beamd.wire._endpoints import checked_endpoints
from beamd.wire._leases import (
    Connect,
    Connected,
    DirectCandidate,
    Endpoints,
    IceCredentials,
    LeaseRequest,
    Leases,
    Offer,
    PendingLease,
    PendingLeases,
    RelayCandidate,
    Renewal,
    SessionReport,
    SessionReports,
)
from beamd.wire._signing import canonical_id


def declare(api: Api) -> None:
    matchmaker = api.services.relaying.matchmaker

    def tell_expiry(caller: Caller, meeting: Meeting) -> None:
        if meeting.lease:
            soonest = min(meeting.lease.claims.exp, int(caller.answer_headers.get("Lease-Expires", 1 << 62)))
            caller.answer_headers["Lease-Expires"] = str(soonest)

    def offer_to(caller: Caller, meeting: Meeting) -> Offer:
        tell_expiry(caller, meeting)
        return matchmaker.offer(meeting, caller.device_id)

    def leases_of(caller: Caller, meeting: Meeting) -> Leases:
        assert meeting.lease
        return Leases(meeting.id, meeting.lease.claims.jti, *meeting.lease.tokens, offer_to(caller, meeting))

    @api.route("PUT", _leases.ENDPOINTS_PATH, Credential.DEVICE)
    async def advertise(caller: Caller, body: Endpoints) -> Endpoints:
        """Set the device's direct candidates, beside the one that the box sees. A restart forgets them."""
        matchmaker.advertise(caller.device_id, endpoints := checked_endpoints(body.endpoints, caller.address))
        return Endpoints(endpoints)

    @api.route("POST", _leases.CONNECT_PATH, Credential.DEVICE)
    async def connect(caller: Caller, body: Connect) -> Connected:
        """Begin a session with a device that the policy lets this one reach. Both learn endpoints."""
        offer = offer_to(caller, matchmaker.connect(caller.device_id, body))
        candidates: list[DirectCandidate | RelayCandidate] = [DirectCandidate(offer.endpoints)]
        if lease := offer.lease:
            candidates.append(RelayCandidate(lease.relay_id, lease.endpoints[0], lease.lease))
        ice = IceCredentials(secrets.token_hex(4), secrets.token_hex(16))
        return Connected(offer.session_id, offer.peer_id, candidates, ice, offer)

    @api.route("GET", "/v1/sessions", Credential.DEVICE)
    async def list_sessions(caller: Caller) -> SessionReports:
        """The caller's open sessions, at either end."""
        for meeting in (meetings := matchmaker.of(caller.device_id)):
            tell_expiry(caller, meeting)
        return SessionReports([each.report for each in meetings])

    @api.route("POST", "/v1/sessions/{session_id}/end", Credential.DEVICE)
    async def end_session(caller: Caller, session_id: str) -> SessionReport:
        """End one. Its relay stops forwarding."""
        matchmaker.end(meeting := matchmaker.find(caller.device_id, session_id))
        return meeting.report

    @api.route("POST", "/v1/leases/request", Credential.DEVICE)
    async def request_lease(caller: Caller, body: LeaseRequest) -> Leases:
        """Get a relay for a session; with `failed_relay_id`, another. The server is sent its lease."""
        if canonical_id(body.client_id, "client_id") != caller.identity.wavry_id:
            raise RefusedError("client_id is not the caller's; ask only for yourself", "forbidden")
        return leases_of(caller, matchmaker.request_lease(caller.device_id, body))

    @api.route("POST", _leases.RENEW_PATH, Credential.DEVICE)
    async def renew_lease(caller: Caller, body: Renewal) -> Leases:
        """Replace a lease, from either end. The old one is denied from then on."""
        return leases_of(caller, matchmaker.renew(caller.device_id, body.lease_id))

    @api.route("GET", "/v1/leases/pending", Credential.DEVICE)
    async def pending_leases(caller: Caller) -> PendingLeases:
        """The unexpired leases of which the caller is the server."""
        served = (each for each in matchmaker.of(caller.device_id) if each.device_ids[1] == caller.device_id)
        offers = [offer_to(caller, each) for each in served if matchmaker.has_live_lease(each)]
        return PendingLeases(
            [
                PendingLease(o.session_id, o.peer_id, o.lease.lease_id, o.lease.lease, o)
                for o in offers
                if o.lease
            ]
        )
