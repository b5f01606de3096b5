"""Every setting: its type, its default, and the function that reads it.

A reader gets a TOML value or an environment variable's text. It raises ValueError with the words
that follow the setting's name in the error.
"""

import re
from collections.abc import Callable
from ipaddress import IPv4Network, ip_address
from typing import Annotated, NamedTuple, TypeVar

import msgspec

from beamd._errors import BeamError
from beamd.host._tun import check_interface_name
from beamd.wire._addresses import (
    Address,
    Network,
    join_host_port,
    parse_network,
    parse_number,
    split_host_port,
)
from beamd.wire._names import normalise_domain, normalise_host

_T = TypeVar("_T")
_MAX_ITEMS = 256
_SWITCH = {
    "true": True,
    "on": True,
    "yes": True,
    "1": True,
    "false": False,
    "off": False,
    "no": False,
    "0": False,
}
_UNUSABLE = tuple(map(IPv4Network, ("0.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/3")))


class Listen(NamedTuple):
    host: str
    """Empty for every address."""
    port: int

    def __str__(self) -> str:
        return join_host_port(self.host, self.port)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("must be text; put it in quotes")
    return value.strip()


def _number(least: int, most: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        try:
            number = parse_number(str(value).strip(), most)
        except ValueError:
            number = -1
        if number < least:
            raise ValueError(f"{value!r} will not do; give a whole number from {least} to {most}")
        return number

    return read


_port = _number(1, 65535)


def _score(value: object) -> float:
    if not re.fullmatch(r"[0-9]*\.?[0-9]+(e-[0-9]+)?", text := str(value).strip()) or float(text) > 1:
        raise ValueError(f"{value!r} will not do; give a number from 0 to 1, with a point, as 0.7")
    return float(text)


def _switch(value: object) -> bool:
    if (word := str(value).strip().lower()) not in _SWITCH:
        raise ValueError(f"{value!r} will not do; give true or false")
    return _SWITCH[word]


def _one_of(*words: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if (word := _text(value).lower()) not in words:
            raise ValueError(f"{value!r} will not do; give {' or '.join(words)}")
        return word

    return read


def _list_of(read: Callable[[object], _T]) -> Callable[[object], tuple[_T, ...]]:
    def read_all(value: object) -> tuple[_T, ...]:
        items = [item for item in value.split(",") if item.strip()] if isinstance(value, str) else value
        if not isinstance(items, list) or len(items) > _MAX_ITEMS:
            raise ValueError(f'must be a list of at most {_MAX_ITEMS} items; write it as ["a", "b"]')
        return tuple(dict.fromkeys(map(read, items)))

    return read_all


def _host(value: object) -> str | None:
    return normalise_host(text) if (text := _text(value)) else None


def _domain(value: object) -> str:
    if len(domain := normalise_domain(_text(value))) > 189:
        raise ValueError("leaves no room for a device's name; use at most 189 characters")
    return domain


def _listen(value: object) -> Listen:
    text = str(value).strip()
    try:
        host, port = split_host_port(f":{text}" if text.isdigit() else text)
        host = "127.0.0.1" if host == "localhost" else host
        return Listen(host and str(ip_address(host)), _port(port))
    except ValueError:
        raise ValueError(f'{value!r} will not do; give a port, "ADDRESS:PORT" or "[IPV6]:PORT"') from None


def _optional_listen(value: object) -> Listen | None:
    return None if str(value).strip().lower() in ("", "off", "false") else _listen(value)


def _secret(value: object) -> str | None:
    text = _text(value)
    if text and not (32 <= len(text) <= 512 and text.isascii() and text.isprintable()):
        raise ValueError("must be 32 to 512 ASCII characters; `openssl rand -hex 32` makes a good one")
    return text or None


def _interface(value: object) -> str:
    try:
        return check_interface_name(_text(value))
    except BeamError as error:
        raise ValueError(str(error)) from None


def _network(value: object) -> Network:
    try:
        return parse_network(_text(value))
    except ValueError:
        raise ValueError(f'{value!r} is not a network; write one as "192.168.1.0/24"') from None


def _subnet(value: object) -> IPv4Network:
    subnet = _network(value)
    if not isinstance(subnet, IPv4Network) or not 8 <= subnet.prefixlen <= 30:
        raise ValueError(
            f'{value!r} will not do; give an IPv4 network from /8 to /30, such as "10.44.0.0/16"'
        )
    if any(map(subnet.overlaps, _UNUSABLE)):
        raise ValueError(f'{subnet} is a reserved range; choose a private one, such as "10.44.0.0/16"')
    return subnet


def _upstream(value: object) -> tuple[Address, int]:
    text = _text(value)
    try:
        try:
            return ip_address(text), 53
        except ValueError:
            host, port = split_host_port(text)
            return ip_address(host), _port(port)
    except ValueError:
        raise ValueError(f'{value!r} is not a resolver; give "ADDRESS" or "ADDRESS:PORT"') from None


def _region(value: object) -> str | None:
    if not re.fullmatch(r"[A-Za-z0-9._-]{0,64}", text := _text(value)):
        raise ValueError(f'{value!r} will not do; give up to 64 letters, digits and hyphens, as "eu-west"')
    return text or None


class Server(msgspec.Struct, frozen=True):
    public_host: Annotated[str | None, _host] = None
    listen: Annotated[Listen, _listen] = Listen("", 8443)
    plain_listen: Annotated[Listen | None, _optional_listen] = Listen("127.0.0.1", 8081)
    public_port: Annotated[int | None, _port] = None
    public_certificate: Annotated[bool, _switch] = False
    trusted_proxies: Annotated[tuple[Network, ...], _list_of(_network)] = ()
    registration: Annotated[str, _one_of("invite", "open")] = "invite"
    admin_key: Annotated[str | None, _secret] = None
    metrics_token: Annotated[str | None, _secret] = None

    def __repr__(self) -> str:
        return "<server settings, secrets among them>"


class WireGuard(msgspec.Struct, frozen=True):
    interface: Annotated[str, _interface] = "beam0"
    port: Annotated[int | None, _port] = None
    public_port: Annotated[int | None, _port] = None
    offload: Annotated[bool, _switch] = True
    subnet: Annotated[IPv4Network | None, _subnet] = None
    mtu: Annotated[int, _number(1280, 9000)] = 1420
    lan_networks: Annotated[tuple[Network, ...], _list_of(_network)] = ()


class Relay(msgspec.Struct, frozen=True):
    enabled: Annotated[bool, _switch] = True
    port: Annotated[int, _port] = 4000
    public_port: Annotated[int | None, _port] = None
    region: Annotated[str | None, _region] = None
    max_sessions: Annotated[int, _number(1, 16384)] = 4096
    capacity_mbps: Annotated[int, _number(1, 1_000_000)] = 1000
    require_proof: Annotated[bool, _switch] = True
    lease_seconds: Annotated[int, _number(10, 900)] = 300
    soft_mbps: Annotated[int, _number(1, 1_000_000)] = 50
    hard_mbps: Annotated[int, _number(1, 1_000_000)] = 100


class Sbrp(msgspec.Struct, frozen=True):
    messages_per_second: Annotated[int, _number(1, 1_000_000)] = 10_000
    clients_per_daemon: Annotated[int, _number(1, 4096)] = 256
    daemons_per_device: Annotated[int, _number(0, 1024)] = 32
    grace_seconds: Annotated[int, _number(1, 60)] = 30


class Epoch(msgspec.Struct, frozen=True):
    seconds: Annotated[int, _number(1, 86400)] = 60
    threshold: Annotated[float, _score] = 0.70
    max_benchmark_age: Annotated[int, _number(1, 30 * 86400)] = 120
    grace_seconds: Annotated[int, _number(1, 86400)] = 120
    mode: Annotated[str, _one_of("enforce", "report-only")] = "enforce"


class Dns(msgspec.Struct, frozen=True):
    domain: Annotated[str, _domain] = "beam.internal"
    upstreams: Annotated[tuple[tuple[Address, int], ...], _list_of(_upstream)] = ()


class Limits(msgspec.Struct, frozen=True):
    exempt: Annotated[tuple[Network, ...], _list_of(_network)] = ()


class Settings(msgspec.Struct, frozen=True):
    server: Server = Server()
    wireguard: WireGuard = WireGuard()
    relay: Relay = Relay()
    sbrp: Sbrp = Sbrp()
    epoch: Epoch = Epoch()
    dns: Dns = Dns()
    limits: Limits = Limits()


# Changing one of these would drop tunnels or connections, so a reload leaves it as it is.
NEED_RESTART = (
    "server.listen",
    "server.plain_listen",
    "wireguard.interface",
    "wireguard.port",
    "wireguard.offload",
    "wireguard.subnet",
    "relay.enabled",
    "relay.port",
)
