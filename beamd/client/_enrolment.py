"""Joining a network, and leaving it."""

import contextlib
from ipaddress import ip_address
from pathlib import Path

from beamd._errors import BeamError, RefusedError
from beamd.client import _state
from beamd.client._https import Https
from beamd.client._session import Session, patiently
from beamd.client._state import Check, Keys, Membership, Memory
from beamd.client._view import View
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._invites import Link
from beamd.wire._keys import encode_key, public_key_of
from beamd.wire._network import NETWORK_PATH, Place, Update, Wishes
from beamd.wire._wavry import Done, Register


def open_session(directory: Path) -> Session:
    """It first tries where the box was last seen, as a tunnel that is down may hold up every look-up."""
    membership = _state.read_membership(directory)
    root_key = decode_bytes(membership.root_key, "the stored root key", 32)
    https = Https(membership.host, membership.port, root_key)
    with contextlib.suppress(BeamError, ValueError):
        if memory := _state.read_memory(directory):
            https.dialler.address = ip_address(memory.address)
            https.dialler.inside = View.of(memory.network).box_addresses
    return Session(https, Keys.read(directory).identity)


async def _register(session: Session, request: Register) -> None:
    try:
        await patiently(lambda: session.register(request), retries=4, longest=10)
    except RefusedError as error:
        if not error.details.get("registered"):  # by an earlier join, whose answer was lost
            raise


async def join(
    directory: Path, link: Link, name: str | None, fallback_name: str, wishes: Wishes, check: Check | None
) -> Place:
    """Hold the directory's lock. Without a `name`, the box makes a free one from `fallback_name`."""
    _state.refuse_if_joined(directory)
    root_key = encode_bytes(link.root_key)
    keys = _state.keys_for_joining(directory, root_key)
    session = Session(Https(link.host, link.port, link.root_key), keys.identity)
    wireguard_key = encode_key(public_key_of(keys.wireguard))
    with session.https.burst():
        await session.https.meet()
        if session.clock_problem:
            raise BeamError(session.clock_problem)
        await _register(
            session, Register(session.wavry_id, name or fallback_name, link.invite.text, name, wireguard_key)
        )
        network = await session.call("GET", NETWORK_PATH, None, Update)
    if network.place is None:
        raise BeamError("the box's answer names no place for this machine; upgrade beam")
    _state.save_memory(directory, Memory(str(session.https.dialler.address), network))
    _state.save_membership(
        directory,
        Membership(_state.FORMAT, link.host, link.port, root_key, network.place.name, wishes, check),
    )
    return network.place


async def sign_out(directory: Path) -> None:
    """Have the box remove this device. One that it has removed already is no error."""
    try:
        await open_session(directory).call("DELETE", "/v1/device", None, Done)
    except RefusedError as error:
        if error.code != "not_found":
            raise
