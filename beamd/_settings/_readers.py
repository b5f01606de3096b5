"""The functions that read settings.

Each gets a TOML value or an environment variable's text. It raises ValueError with the words
that follow the setting's name in the error.
"""

import re
from collections.abc import Callable
from ipaddress import IPv4Network, ip_address
from pathlib import Path
from typing import NamedTuple, TypeVar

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
from beamd.wire._names import is_region, normalise_domain, normalise_host

_T = TypeVar("_T")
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


def read_text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError("must be text; put it in quotes")
    return value.strip()


def read_number(least: int, most: int) -> Callable[[object], int]:
    def read(value: object) -> int:
        try:
            number = parse_number(str(value).strip(), most)
        except ValueError:
            number = -1
        if number < least:
            raise ValueError(f"{value!r} will not do; give a whole number from {least} to {most}")
        return number

    return read


read_port = read_number(1, 65535)


def read_score(value: object) -> float:
    if not re.fullmatch(r"[0-9]*\.?[0-9]+(e-[0-9]+)?", text := str(value).strip()) or float(text) > 1:
        raise ValueError(f"{value!r} will not do; give a number from 0 to 1, with a point, as 0.7")
    return float(text)


def read_switch(value: object) -> bool:
    if (word := str(value).strip().lower()) not in _SWITCH:
        raise ValueError(f"{value!r} will not do; give true or false")
    return _SWITCH[word]


def read_one_of(*words: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if (word := read_text(value).lower()) not in words:
            raise ValueError(f"{value!r} will not do; give {' or '.join(words)}")
        return word

    return read


def read_list_of(read: Callable[[object], _T], most: int = 256) -> Callable[[object], tuple[_T, ...]]:
    def read_all(value: object) -> tuple[_T, ...]:
        items = [item for item in value.split(",") if item.strip()] if isinstance(value, str) else value
        if not isinstance(items, list) or len(items) > most:
            raise ValueError(f'must be a list of at most {most} items; write it as ["a", "b"]')
        return tuple(dict.fromkeys(map(read, items)))

    return read_all


def read_host(value: object) -> str | None:
    return normalise_host(text) if (text := read_text(value)) else None


def read_domain(value: object) -> str:
    if len(domain := normalise_domain(read_text(value))) > 189:
        raise ValueError("leaves no room for a device's name; use at most 189 characters")
    return domain


def read_listen(value: object) -> Listen:
    text = str(value).strip()
    try:
        host, port = split_host_port(f":{text}" if text.isdigit() else text)
        host = "127.0.0.1" if host == "localhost" else host
        return Listen(host and str(ip_address(host)), read_port(port))
    except ValueError:
        raise ValueError(f'{value!r} will not do; give a port, "ADDRESS:PORT" or "[IPV6]:PORT"') from None


def read_optional_listen(value: object) -> Listen | None:
    return None if str(value).strip().lower() in ("", "off", "false") else read_listen(value)


def read_secret(value: object) -> str | None:
    text = read_text(value)
    if text and not (32 <= len(text) <= 512 and text.isascii() and text.isprintable()):
        raise ValueError("must be 32 to 512 ASCII characters; `openssl rand -hex 32` makes a good one")
    return text or None


def read_interface(value: object) -> str:
    try:
        return check_interface_name(read_text(value))
    except BeamError as error:
        raise ValueError(str(error)) from None


def read_network(value: object) -> Network:
    try:
        return parse_network(read_text(value))
    except ValueError:
        raise ValueError(f'{value!r} is not a network; write one as "192.168.1.0/24"') from None


def read_subnet(value: object) -> IPv4Network:
    subnet = read_network(value)
    if not isinstance(subnet, IPv4Network) or not 8 <= subnet.prefixlen <= 30:
        raise ValueError(
            f'{value!r} will not do; give an IPv4 network from /8 to /30, such as "10.44.0.0/16"'
        )
    if any(map(subnet.overlaps, _UNUSABLE)):
        raise ValueError(f'{subnet} is a reserved range; choose a private one, such as "10.44.0.0/16"')
    return subnet


def read_seat_subnet(value: object) -> IPv4Network:
    if (subnet := read_subnet(value)).prefixlen != 16:
        raise ValueError(f'{value!r} will not do; give a /16, such as "198.19.0.0/16"')
    return subnet


def read_upstream(value: object) -> tuple[Address, int]:
    text = read_text(value)
    try:
        try:
            return ip_address(text), 53
        except ValueError:
            host, port = split_host_port(text)
            return ip_address(host), read_port(port)
    except ValueError:
        raise ValueError(f'{value!r} is not a resolver; give "ADDRESS" or "ADDRESS:PORT"') from None


def read_region(value: object) -> str | None:
    if (text := read_text(value)) and not is_region(text):
        raise ValueError(f'{value!r} will not do; give up to 64 letters, digits and hyphens, as "eu-west"')
    return text or None


def read_token_name(value: object) -> str | None:
    text = read_text(value)
    if len(text) > 128 or not (text.isascii() and text.isprintable()):
        raise ValueError(f"{value!r} will not do; give up to 128 ASCII characters")
    return text or None


def read_audience(value: object) -> str | None:
    if (text := read_token_name(value)) == "exit":
        raise ValueError("'exit' is the audience of exit passes; choose another")
    return text


def read_url(value: object) -> str:
    """Its origin, and any path before /.well-known/."""
    url = read_text(value).partition("/.well-known/")[0].rstrip("/")
    found = re.fullmatch(r"https?://([\w.-]+|\[[0-9a-f:.]+\])(:\d{1,5})?(/[\w.~/-]*)?", url, re.A | re.I)
    has_bad_label = found and found[1][0] != "[" and not re.fullmatch(r"([\w-]{1,63}(\.|$))+", found[1])
    if not found or has_bad_label or not 0 < int((found[2] or ":1")[1:]) < 65536:
        raise ValueError(f'{value!r} will not do; give a URL such as "https://example.org:8443"')
    return url


def read_https_url(value: object) -> str:
    if not read_url(value).lower().startswith("https:"):
        raise ValueError(f"{value!r} will not do; give a URL that begins with https://")
    return read_text(value)


def read_email(value: object) -> str | None:
    if (text := read_text(value).removeprefix("mailto:")) and not re.fullmatch(
        r"[\w.+'=-]{1,64}@[\w.-]{1,253}", text, re.A
    ):
        raise ValueError(f'{value!r} will not do; give one address, as "admin@example.org"')
    return text or None


def read_file(value: object) -> Path | None:
    if (text := read_text(value)) and not (text.startswith("/") and text.isprintable()):
        raise ValueError(f"{value!r} will not do; give a path that begins with /")
    return Path(text) if text else None


def read_optional_domain(value: object) -> str | None:
    return normalise_domain(text) if (text := read_text(value)) else None
