"""beamd as a relay, forwarder or exit of another box: it registers, reports its load, and takes orders."""

import contextlib
import logging
from pathlib import Path

import msgspec
import trio

from beamd._backoff import Backoff
from beamd._errors import BeamError, RefusedError, ungrouped
from beamd._settings._schema import Settings
from beamd._text import with_article
from beamd.client import _satellite_state
from beamd.client._https import Https
from beamd.client._satellite_state import Attachment
from beamd.client._session import Session, retry_after
from beamd.client._socket import push_socket
from beamd.host._forwarding import Forwarding
from beamd.relay._exit import Exit
from beamd.relay._forwarder import Forwarder
from beamd.relay._udp_relay import UdpRelay, describe_relay
from beamd.wire._addresses import parse_network
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._invites import Link
from beamd.wire._leases import (
    EXIT,
    FORWARDER,
    HEARTBEAT_PATH,
    HEARTBEAT_SECONDS,
    ORDERS_PATH,
    RELAY,
    ROLES,
    Endpoint,
    Heartbeat,
    Orders,
    RelayRegistration,
)
from beamd.wire._wavry import Done

_log = logging.getLogger(__name__)

_AS_SEEN = "0.0.0.0"  # noqa: S104 - the box puts in the address that it sees
_ORDERS_LAG, _LOOKUP_SECONDS = 3, 10
_LONGEST_DELAY = 10


async def _located(settings: Settings, described: RelayRegistration) -> RelayRegistration:
    if host := settings.server.public_host:
        try:
            with trio.fail_after(_LOOKUP_SECONDS):
                found = await trio.socket.getaddrinfo(host, None, type=trio.socket.SOCK_DGRAM)
        except (OSError, trio.TooSlowError):
            raise BeamError(f"{host} does not resolve; correct server.public_host") from None
        addresses = list(dict.fromkeys(str(each[4][0]) for each in sorted(found)))[:4]
        described.endpoints = [Endpoint(each, described.endpoints[0].port) for each in addresses]
    return described


async def attach(directory: Path, link: Link, settings: Settings) -> tuple[str, str]:
    """Returns its id, and the role that the invite gave it. It describes itself anew at each start."""
    root_key = encode_bytes(link.root_key)
    session = Session(
        Https(link.host, link.port, link.root_key), _satellite_state.seed_for_attaching(directory, root_key)
    )
    registration = await _located(settings, describe_relay(settings.relay, session.wavry_id, _AS_SEEN))
    role = await session.register_relay(
        msgspec.structs.replace(registration, invite=link.invite.text, roles=list(ROLES))
    )
    if role not in ROLES:
        raise BeamError("the invite's role is one that this beamd does not know; upgrade it")
    _satellite_state.save_attachment(directory, Attachment.of(link.host, link.port, root_key, role))
    return session.wavry_id, role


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
        self.role, self.started, self._attempt = attachment.role, trio.current_time(), trio.CancelScope()
        self._spent: set[str] = set()
        self._news = trio.Event()
        self.worker = self._make_worker(directory)
        cleanup.push(self.worker.__exit__)

    def _make_worker(self, directory: Path) -> UdpRelay | Forwarder | Exit:
        basics = self.settings, self.session.wavry_id, self.session.https.box_time
        if self.role == FORWARDER:
            return Forwarder(*basics)
        if self.role == EXIT:
            made = Exit(*basics, Forwarding(directory / "forwarding.json", self.settings.exit.interface))
            made.on_spent = self._note_spent
            return made
        relay = UdpRelay(*basics)
        relay.gate.orders_lag = _ORDERS_LAG
        return relay

    def _note_spent(self, cohorts: set[str]) -> None:
        if cohorts - self._spent:
            self._news.set()
        self._spent = cohorts

    def configure(self, settings: Settings) -> None:
        if settings != self.settings:
            self.settings = settings
            self.worker.configure(settings)
            self._attempt.cancel()

    def _obey(self, message: str | bytes) -> None:
        try:
            self.worker.obey(msgspec.json.decode(message, type=Orders))
        except (ValueError, RecursionError) as error:
            raise BeamError(f"the box's orders make no sense ({error}); upgrade beamd") from None
        if self.problem:
            _log.info("serving %s as %s", self.session.https.authority, with_article(self.role))
        self.problem = None

    async def _beat(self) -> None:
        while True:
            before, since = self.worker.carried_bytes, trio.current_time()
            with trio.move_on_after(HEARTBEAT_SECONDS):
                await self._news.wait()
            self._news, seconds = trio.Event(), max(trio.current_time() - since, 1)
            beat = Heartbeat(
                self.session.wavry_id,
                self.worker.sessions,
                round((self.worker.carried_bytes - before) / seconds / 125_000, 3),
                int(trio.current_time() - self.started),
                sorted(self._spent)[-64:],
            )
            await self.session.call("POST", HEARTBEAT_PATH, beat, Done)

    async def _serve_box(self) -> None:
        """Ends only by raising."""
        self.session.https.meet_again()
        described = await _located(self.settings, self.worker.describe(_AS_SEEN))
        try:
            await self.session.register_relay(described)
        except RefusedError as error:  # strangers can crowd out registrations, but not heartbeats
            if error.code != "rate_limited" or self.role != RELAY:  # the box would name an old port or key
                raise
            await self.session.call("POST", HEARTBEAT_PATH, Heartbeat(self.session.wavry_id), Done)
        if isinstance(self.worker, Exit):
            hosts = (str(self.session.https.dialler.address), *(each.ip for each in described.endpoints))
            self.worker.close_to_seats((*map(parse_network, hosts), *self.settings.wireguard.lan_networks))
        async with push_socket(self.session, ORDERS_PATH, trio.sleep) as (socket, nursery):
            nursery.start_soon(self._beat)
            while True:
                self._obey(await socket.get_message())

    def _take_failure(self, error: BeamError) -> None:
        text = str(error)
        if isinstance(error, RefusedError) and error.code in ("forbidden", "relay_banned", "user_banned"):
            self.worker.obey(Orders(keys=[]))
            if error.code == "forbidden":
                text = (
                    f"the box has removed this {self.role}; run `beamd detach`, then attach with a new invite"
                )
        if text != self.problem:
            _log.warning("%s", text)
        self.problem = text

    async def run(self) -> None:
        backoff = Backoff(_LONGEST_DELAY)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self.worker.run)
            while True:
                with trio.CancelScope() as self._attempt:
                    began = trio.current_time()
                    try:
                        with ungrouped():
                            await self._serve_box()
                    except BeamError as error:
                        self._take_failure(error)
                        await trio.sleep(max(retry_after(error), backoff.after(trio.current_time() - began)))
