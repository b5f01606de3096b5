"""WireGuard's cross-platform configuration protocol, as `wg` speaks it to userspace devices."""

import errno
from collections.abc import Iterator
from dataclasses import dataclass, field

from beamd._errors import BeamError
from beamd.wire._addresses import Network, parse_network, parse_number
from beamd.wire._keys import KEY_SIZE
from beamd.wireguard._constants import NO_KEY
from beamd.wireguard._device import Device
from beamd.wireguard._interface import Interface
from beamd.wireguard._path import Path


@dataclass(repr=False)
class _PeerChange:
    public_key: bytes
    remove: bool = False
    update_only: bool = False
    replace_allowed_ips: bool = False
    preshared_key: bytes | None = None
    path: Path | None = None
    persistent_keepalive: int | None = None
    allowed_ips: dict[Network, bool] = field(default_factory=dict)
    """True to add, False to remove."""


@dataclass(repr=False)
class _Change:
    private_key: bytes | None = None
    listen_port: int | None = None
    fwmark: int | None = None
    replace_peers: bool = False
    peers: list[_PeerChange] = field(default_factory=list)


def _key(text: str) -> bytes:
    if len(key := bytes.fromhex(text)) != KEY_SIZE:
        raise ValueError
    return key


def _parse_device_line(change: _Change, key: str, value: str) -> None:
    match key, value:
        case "private_key", _:
            change.private_key = _key(value)
        case "listen_port", _:
            change.listen_port = parse_number(value, 65535)
        case "fwmark", _:
            change.fwmark = parse_number(value or "0", 2**32 - 1)
        case "replace_peers", "true":
            change.replace_peers = True
        case _:
            raise ValueError


def _parse_peer_line(peer: _PeerChange, key: str, value: str) -> None:
    match key, value:
        case "remove", "true":
            peer.remove = True
        case "update_only", "true":
            peer.update_only = True
        case "replace_allowed_ips", "true":
            peer.replace_allowed_ips = True
            peer.allowed_ips.clear()
        case "preshared_key", _:
            peer.preshared_key = _key(value)
        case "endpoint", _:
            peer.path = Path.parse(value)
        case "persistent_keepalive_interval", _:
            peer.persistent_keepalive = parse_number(value, 65535)
        case "allowed_ip", _:
            peer.allowed_ips[parse_network(value.removeprefix("-"))] = not value.startswith("-")
        case "protocol_version", "1":
            pass
        case _:
            raise ValueError


def _parse(lines: list[str]) -> _Change:
    change = _Change()
    for line in lines:
        key, value = line.split("=", 1)
        if key == "public_key":
            change.peers.append(_PeerChange(_key(value)))
        elif change.peers:
            _parse_peer_line(change.peers[-1], key, value)
        else:
            _parse_device_line(change, key, value)
    return change


def _apply_to_peer(device: Device, change: _PeerChange) -> None:
    peer = device.peers.get(change.public_key)
    if change.remove:
        if peer:
            device.remove_peer(peer)
        return
    if peer is None:
        # One list of peers may serve every machine, so our own key in it is no error.
        if change.update_only or change.public_key == device.public_key:
            return
        peer = device.add_peer(change.public_key)
    kept = dict.fromkeys(() if change.replace_allowed_ips else peer.allowed_ips, True)
    device.set_allowed_ips(peer, (net for net, allow in (kept | change.allowed_ips).items() if allow))
    if change.preshared_key is not None:
        device.set_preshared_key(peer, change.preshared_key)
    if change.path is not None:
        device.set_path(peer, change.path)
    if change.persistent_keepalive is not None:
        device.set_persistent_keepalive(peer, change.persistent_keepalive)


def _apply(interface: Interface, change: _Change) -> None:
    device = interface.device
    if change.listen_port is not None:  # first, as the step that is likeliest to fail
        interface.listen(change.listen_port)
    if change.fwmark is not None:
        interface.set_fwmark(change.fwmark)
    if change.private_key is not None:
        device.set_private_key(None if change.private_key == NO_KEY else change.private_key)
    if change.replace_peers:
        for peer in list(device.peers.values()):
            device.remove_peer(peer)
    for peer_change in change.peers:
        _apply_to_peer(device, peer_change)


def _describe(interface: Interface) -> Iterator[str]:
    device = interface.device
    if device.private_key:
        yield f"private_key={device.private_key.hex()}"
    yield f"listen_port={interface.port}"
    if interface.fwmark:
        yield f"fwmark={interface.fwmark}"
    for peer in device.peers.values():
        traffic = device.protocol.traffic(peer)
        seconds, fraction = divmod(peer.last_handshake or 0, 1)
        yield f"public_key={peer.public_key.hex()}"
        yield f"preshared_key={peer.preshared_key.hex()}"
        yield "protocol_version=1"
        if traffic.path and not (path := Path(*traffic.path)).is_pipe:
            yield f"endpoint={path.endpoint}"
        yield f"last_handshake_time_sec={int(seconds)}"
        yield f"last_handshake_time_nsec={int(fraction * 1e9)}"
        yield f"tx_bytes={traffic.sent_bytes}"
        yield f"rx_bytes={traffic.received_bytes}"
        yield f"persistent_keepalive_interval={peer.timers.persistent_keepalive}"
        for network in peer.allowed_ips:
            yield f"allowed_ip={network}"


def status(code: int) -> bytes:
    return b"errno=%d\n\n" % -code


def answer(interface: Interface, request: bytes) -> bytes:
    """Carry out one request, given without its closing blank line. A malformed one changes nothing."""
    try:
        match request.decode("ascii").split("\n"):
            case ["get=1"]:
                return "".join(f"{line}\n" for line in _describe(interface)).encode() + status(0)
            case ["set=1", *lines]:
                _apply(interface, _parse(lines))
                return status(0)
            case _:
                return status(errno.EPROTO)
    except ValueError:
        return status(errno.EINVAL)
    except BeamError:
        return status(errno.ENOSPC)
    except OSError as error:
        return status(error.errno or errno.EIO)
