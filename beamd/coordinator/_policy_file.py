"""Reads policy.toml: groups, and rules that allow. What no rule allows is refused."""

import difflib
import hashlib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from ipaddress import ip_address
from typing import Any

import msgspec

from beamd._errors import BeamError
from beamd._text import parse_toml
from beamd.identity._devices import Device
from beamd.wire._addresses import Network, parse_network, parse_number
from beamd.wire._names import normalise_name
from beamd.wire._permits import PROTOCOLS, Ports

MAX_SIZE = 1 << 20
MAX_RULES = 256
MAX_ITEMS = 1024

EVERY_DEVICE, BOX, INTERNET, SUBNETS = "*", "box", "internet", "subnets"
DEFAULT_TEXT = """[[allow]]
name = "members reach each other and the internet"
source = ["*", "subnets"]
destination = ["*", "box", "subnets", "internet"]
"""
# No-break spaces and the joiner within emoji, which Python counts as unprintable.
_HARMLESS = re.compile(r"[\xa0\u202f\u200d]")
_RULE_KEYS = ("name", "source", "destination", "protocol", "ports")
_RULE_HEADER = re.compile(r"""^[ \t]*\[\[[ \t]*["']?allow["']?[ \t]*\]\]""", re.M)
_TOKEN = re.compile(r"""#.*|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|[\w-]+""")


class Side(msgspec.Struct, frozen=True):
    """A rule's source or destination."""

    words: frozenset[str] = frozenset()
    labels: frozenset[str] = frozenset()
    """Each reads device:NAME, member:NAME or group:NAME."""
    networks: tuple[Network, ...] = ()


class Rule(msgspec.Struct, frozen=True):
    number: int
    line: int
    name: str | None
    source: Side
    destination: Side
    protocols: tuple[str, ...]
    ports: tuple[Ports, ...]


class Policy(msgspec.Struct, frozen=True):
    text: str
    rules: tuple[Rule, ...]
    labels: frozenset[str]
    """All that its rules mention."""
    own_groups: frozenset[str]
    """Those of them that the file fills itself."""

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()


def labels_of(device: Device) -> set[str]:
    return {f"device:{device.name}", f"member:{device.member}", *(f"group:{each}" for each in device.groups)}


def _items(value: object, what: str) -> list[Any]:
    items = value if isinstance(value, list) else [value]
    if len(items) > MAX_ITEMS:
        raise ValueError(f"{what} has over {MAX_ITEMS} items; use a group, or a range")
    return items


def _selector(item: object) -> str | Network:
    if not isinstance(item, str):
        raise ValueError(f"{item!r:.60} is not text; put it in quotes")
    text = item.strip()
    if text.lower() in (EVERY_DEVICE, BOX, INTERNET, SUBNETS):
        return text.lower()
    if text.startswith(("-", "!")):
        raise ValueError(f"{text[:60]!r} reads as an exception, and rules only allow; list what is allowed")
    kind, colon, name = (part.strip() for part in text.partition(":"))
    if colon and kind.lower() in ("device", "member", "group"):
        return f"{kind.lower()}:{normalise_name(name, kind.lower())}"
    if not re.search(r"[:/.]", text):
        return f"device:{normalise_name(text, 'device')}"
    try:
        network = parse_network(text)
    except ValueError:
        raise ValueError(
            f"{text[:60]!r} is neither a network nor a name; give a device's bare name, group:NAME, "
            "member:NAME or 192.168.1.0/24, and any port in `ports`"
        ) from None
    if (address := ip_address(text.partition("/")[0])) != network.network_address:
        raise ValueError(f"{text} could mean two things; write {network} for the network, or {address} alone")
    return network


def _ports(item: object) -> Ports:
    low, dash, high = (part.strip() for part in str(item).partition("-"))
    try:
        ports = parse_number(low, 65535), parse_number(high if dash else low, 65535)
    except ValueError:
        ports = 0, 0
    if not 1 <= ports[0] <= ports[1]:
        raise ValueError(f'{item!r:.60} is not a port; give one from 1 to 65535, or a range as "8000-8100"')
    return ports


def _rule_name(value: object) -> str:
    if not (isinstance(value, str) and len(value) <= 200 and _HARMLESS.sub("", value).isprintable()):
        raise ValueError("a rule's name is one line of at most 200 characters; put it in quotes")
    if "\ufffd" in value:
        raise ValueError("the rule's name is not in UTF-8; save the file in that encoding")
    return value


def _refuse_unknown(key: str, known: Iterable[str]) -> None:
    if key not in (names := list(known)):
        guess = difflib.get_close_matches(key.lower(), names, 1)
        remedy = f"did you mean {guess[0]}?" if guess else f"the keys here are {', '.join(names)}"
        raise ValueError(f"unknown key {key[:60]!r}; {remedy}")


class _Reader:
    """tomllib keeps no positions, so errors find their line by searching the text."""

    def __init__(self, text: str, file_name: str) -> None:
        self._text, self._file_name = text, file_name
        self.groups: dict[str, list[str | Network]] = {}

    def line_at(self, position: int) -> int:
        return self._text.count("\n", 0, position) + 1

    @contextmanager
    def at(self, start: int, *sought: object) -> Iterator[None]:
        """Blame the place where the last of `sought` stands, looking for each after the one before."""
        try:
            yield
        except (ValueError, BeamError) as error:
            for each in sought:
                tokens = _TOKEN.finditer(self._text, start)
                start = next((found.start() for found in tokens if found[0].strip("\"'") == str(each)), start)
            raise BeamError(f"{self._file_name}, line {self.line_at(start)}: {error}") from None

    def read_groups(self, table: object) -> None:
        with self.at(0, "groups"):
            if not isinstance(table, dict):
                raise ValueError('groups must be a table; write [groups], and below it admins = ["laptop"]')
        for name, value in table.items():
            with self.at(0, "groups", name):
                members = self.groups.setdefault(f"group:{normalise_name(name, 'group')}", [])
                items = _items(value, "the group")
            for item in items:
                with self.at(0, "groups", name, item):
                    members.append(selector := _selector(item))
                    if isinstance(selector, str) and not selector.startswith(("device:", "member:")):
                        raise ValueError(
                            f"a group cannot hold {selector}; list devices, members and networks"
                        )

    def _side(self, table: dict[str, Any], key: str, start: int) -> Side:
        with self.at(start, *([key] if key in table else [])):
            if not (items := _items(table.get(key, []), key)):
                raise ValueError(f'the rule has no {key}; add one, such as {key} = ["*"]')
        found: list[str | Network] = []
        for item in items:
            with self.at(start, key, item):
                selector = _selector(item)
                if key == "source" and selector in (BOX, INTERNET):
                    raise ValueError(
                        f"{selector} cannot be a source, as the box may always connect and the "
                        "internet never; remove it"
                    )
            found += [selector, *self.groups.get(str(selector), ())]
        names = frozenset(each for each in found if isinstance(each, str))
        labels = frozenset(each for each in names if ":" in each)
        return Side(names - labels, labels, tuple(each for each in found if not isinstance(each, str)))

    def _service(self, table: dict[str, Any], start: int) -> tuple[tuple[str, ...], tuple[Ports, ...]]:
        with self.at(start, "protocol"):
            named = {str(each).strip().lower() for each in _items(table.get("protocol", "any"), "protocol")}
            if not named or named - {*PROTOCOLS, "any"}:
                raise ValueError(f"{table['protocol']!r:.60} is not a protocol; give tcp, udp, icmp or any")
        protocols = () if "any" in named else tuple(each for each in PROTOCOLS if each in named)
        if "ports" not in table:
            return protocols, ()
        with self.at(start, "ports"):
            if not (items := _items(table["ports"], "ports")):
                raise ValueError("the list of ports is empty; name some, or remove it to allow all")
            if protocols == ("icmp",):
                raise ValueError("icmp has no ports; remove them, or add tcp or udp")
        ports = []
        for item in items:
            with self.at(start, "ports", item):
                ports.append(_ports(item))
        return protocols or ("tcp", "udp"), tuple(ports)

    def read_rule(self, number: int, table: dict[str, Any], start: int) -> Rule:
        for key in table:
            with self.at(start, key):
                _refuse_unknown(key, _RULE_KEYS)
        with self.at(start, "name"):
            name = _rule_name(table["name"]) if "name" in table else None
        sides = self._side(table, "source", start), self._side(table, "destination", start)
        return Rule(number, self.line_at(start), name, *sides, *self._service(table, start))


def parse_policy(text: str, file_name: str) -> Policy:
    document, reader = parse_toml(text, file_name), _Reader(text, file_name)
    for key in document:
        with reader.at(0, key):
            _refuse_unknown(key, ("groups", "allow"))
    reader.read_groups(document.get("groups", {}))
    with reader.at(0, "allow"):
        tables = document.get("allow", [])
        if not isinstance(tables, list) or not all(isinstance(each, dict) for each in tables):
            raise ValueError("each rule begins with [[allow]], in double brackets; add them")
        if len(tables) > MAX_RULES:
            raise ValueError(f"there are over {MAX_RULES} rules; merge some")
    starts = [found.start() for found in _RULE_HEADER.finditer(text)]
    if len(starts) != len(tables):  # written as inline tables
        starts = [found.end() - 1 for found in re.finditer(r"^[^#\n]*?\{", text, re.M)]
    starts += [starts[-1] if starts else 0] * len(tables)
    rules = tuple(reader.read_rule(index + 1, table, starts[index]) for index, table in enumerate(tables))
    labels = frozenset(label for rule in rules for label in rule.source.labels | rule.destination.labels)
    return Policy(text, rules, labels, frozenset(reader.groups))
