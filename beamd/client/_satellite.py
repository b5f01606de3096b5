"""beamd as a relay of another box: it registers, reports its load, and forwards what the box has leased."""

import contextlib
import logging
import time
from collections.abc import Callable
from pathlib import Path

import msgspec
import trio

from beamd._backoff import delays
from beamd._errors import BeamError, RefusedError, ungrouped
from beamd._settings._schema import Settings
from beamd.client import _satellite_state
from beamd.client._https import Https
from beamd.client._satellite_state import Attachment
from beamd.client._session import Session, retry_after
from beamd.client._socket import push_socket
from beamd.relay._udp_relay import UdpRelay, describe_relay
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._invites import Link
from beamd.wire._leases import (
    HEARTBEAT_PATH,
    HEARTBEAT_SECONDS,
    ORDERS_PATH,
    Endpoint,
    Heartbeat,
    Orders,
    RelayRegistration,
)
from beamd.wire._wavry import Done

_log = logging.getLogger(__name__)

_AS_SEEN = "0.0.0.0"  # noqa: S104 - the box puts in the address that it sees
_ORDERS_LAG, _LOOKUP_SECONDS = 3, 10
_LONGEST_DELAY, _STEADY_SECONDS = 10, 10


async def _registration(settings: Settings, relay_id: str) -> RelayRegistration:
    described = describe_relay(settings.relay, relay_id, _AS_SEEN)
    if host := settings.server.public_host:
        try:
            with trio.fail_after(_LOOKUP_SECONDS):
                found = await trio.socket.getaddrinfo(host, None, type=trio.socket.SOCK_DGRAM)
        except (OSError, trio.TooSlowError):
            raise BeamError(f"{host} does not resolve; correct server.public_host") from None
        addresses = list(dict.fromkeys(str(each[4][0]) for each in sorted(found)))[:4]
        described.endpoints = [Endpoint(each, described.endpoints[0].port) for each in addresses]
    return described


async def attach(directory: Path, link: Link, settings: Settings) -> str:
    """Returns the relay's id."""
    root_key = encode_bytes(link.root_key)
    session = Session(
        Https(link.host, link.port, link.root_key), _satellite_state.seed_for_attaching(directory, root_key)
    )
    registration = await _registration(settings, session.wavry_id)
    await session.register_relay(msgspec.structs.replace(registration, invite=link.invite.text))
    _satellite_state.save_attachment(
        directory, Attachment(_satellite_state.FORMAT, link.host, link.port, root_key)
    )
    return session.wavry_id


class Satellite:
    """While the box is out of reach, its sessions last as long as their leases."""

    def __init__(
        self, directory: Path, attachment: Attachment, settings: Settings, cleanup: contextlib.ExitStack
    ) -> None:
        https = Https(
            attachment.host, attachment.port, decode_bytes(attachment.root_key, "the stored root key", 32)
        )
        self.settings, self.session = settings, Session(https, _satellite_state.read_seed(directory))
        self.problem: str | None = "it has not reached the box yet"
        self.udp = cleanup.enter_context(
            UdpRelay(
                settings.relay,
                self.session.wavry_id,
                lambda: time.time() - https.clock_lead,
                offload=settings.wireguard.offload,
            )
        )
        self.udp.gate.orders_lag = _ORDERS_LAG
        self.started, self._attempt = trio.current_time(), trio.CancelScope()

    def configure(self, settings: Settings) -> None:
        if settings != self.settings:
            self.settings = settings
            self.udp.configure(settings.relay)
            self._attempt.cancel()

    def _obey(self, message: str | bytes) -> None:
        try:
            self.udp.gate.obey(msgspec.json.decode(message, type=Orders))
        except (ValueError, RecursionError) as error:
            raise BeamError(f"the box's orders make no sense ({error}); upgrade beamd") from None
        if self.problem:
            _log.info("relaying for %s", self.session.https.authority)
        self.problem = None

    async def _beat(self, forwarded: Callable[[], int]) -> None:
        while True:
            before = forwarded()
            await trio.sleep(HEARTBEAT_SECONDS)
            mbps = round((forwarded() - before) / HEARTBEAT_SECONDS / 125_000, 3)
            beat = Heartbeat(
                self.session.wavry_id,
                len(self.udp.gate.sessions),
                mbps,
                int(trio.current_time() - self.started),
            )
            await self.session.call("POST", HEARTBEAT_PATH, beat, Done)

    async def _serve_box(self) -> None:
        """Ends only by raising."""
        self.session.https.meet_again()
        try:
            await self.session.register_relay(await _registration(self.settings, self.session.wavry_id))
        except RefusedError as error:  # strangers can crowd out registrations, but not heartbeats
            if error.code != "rate_limited":
                raise
            await self.session.call("POST", HEARTBEAT_PATH, Heartbeat(self.session.wavry_id), Done)
        async with push_socket(self.session, ORDERS_PATH, trio.sleep) as (socket, nursery):
            nursery.start_soon(self._beat, lambda: self.udp.engine.counters()["relay_forwarded_bytes"])
            while True:
                self._obey(await socket.get_message())

    def _take_failure(self, error: BeamError) -> None:
        text = str(error)
        if isinstance(error, RefusedError) and error.code in ("forbidden", "relay_banned", "user_banned"):
            self.udp.gate.obey(Orders(keys=[]))
            if error.code == "forbidden":
                text = "the box has removed this relay; run `beamd detach`, then attach with a new invite"
        if text != self.problem:
            _log.warning("%s", text)
        self.problem = text

    async def run(self) -> None:
        waits = delays(_LONGEST_DELAY)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.udp.run)
            while True:
                with trio.CancelScope() as self._attempt:
                    began = trio.current_time()
                    try:
                        with ungrouped():
                            await self._serve_box()
                    except BeamError as error:
                        self._take_failure(error)
                        if trio.current_time() - began > _STEADY_SECONDS:
                            waits = delays(_LONGEST_DELAY)
                        await trio.sleep(max(retry_after(error), next(waits)))
