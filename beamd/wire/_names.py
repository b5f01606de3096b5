"""What people type as names and hosts, made safe for DNS and for every stock app, or refused."""

import itertools
import re
import unicodedata
from collections.abc import Callable
from ipaddress import IPv6Address, ip_address

import idna

from beamd._errors import RefusedError

_MAX_LABEL = 63
_MAX_TYPED = 1024
# Latin letters that Unicode does not decompose into a plain letter and an accent.
_PLAIN_LETTERS = str.maketrans({"æ": "ae", "œ": "oe", "ø": "o", "đ": "d", "ð": "d", "ł": "l", "þ": "th"})
_DROPPED = "'`\"\u2018\u2019\u201c\u201d"
_SEPARATORS = "-_.,()+@\u2010\u2011\u2013\u2014"


def _shown(text: str) -> str:
    return repr(text if len(text) <= 80 else text[:77] + "...")


def normalise_name(typed: str, what: str) -> str:
    """A DNS label: "Zoë's iPhone" becomes "zoes-iphone"."""
    refusal = f"{_shown(typed)} cannot name a {what}"
    folded = unicodedata.normalize("NFKD", typed.strip()[:_MAX_TYPED]).casefold().translate(_PLAIN_LETTERS)
    pieces = []
    for character in folded.replace("\u0131", "i"):
        if character.isascii() and character.isalnum():
            pieces.append(character)
        elif character in _SEPARATORS or unicodedata.category(character) == "Zs":
            pieces.append(" ")
        elif character not in _DROPPED and not unicodedata.combining(character):
            raise RefusedError(f"{refusal}: it contains {character!r}; use Latin letters, digits and hyphens")
    name = "-".join("".join(pieces).split())
    if not name:
        raise RefusedError(f"{refusal}: it has no letter or digit; use a name such as 'phone'")
    if len(name) > _MAX_LABEL or len(typed) > _MAX_TYPED:
        raise RefusedError(f"{refusal}: it is too long; use at most {_MAX_LABEL} characters")
    return name


def is_plain_name(text: str) -> bool:
    """Whether `normalise_name` leaves it as it is."""
    return len(text) <= _MAX_LABEL and bool(re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", text))


def is_region(text: str) -> bool:
    return bool(re.fullmatch(r"[A-Za-z0-9._-]{1,64}", text))


def free_name(typed: str, is_taken: Callable[[str], bool]) -> str:
    try:
        stem = normalise_name(typed, "device")[:56].rstrip("-")
    except RefusedError:
        stem = "user"
    names = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
    return next(name for name in names if not is_taken(name))


def normalise_domain(typed: str) -> str:
    """Lower-case ASCII with no final dot. Raises ValueError."""
    try:
        domain = idna.encode(typed.strip()[:_MAX_TYPED], uts46=True, std3_rules=True).decode()
    except idna.IDNAError:
        raise ValueError(
            f"{_shown(typed)} is not a host name; each part between dots takes 1 to 63 letters, "
            "digits or inner hyphens"
        ) from None
    domain = domain.removesuffix(".")
    if re.fullmatch(r"\d+|0x[0-9a-f]*", domain.rpartition(".")[2]):
        raise ValueError(
            f"{_shown(typed)} is neither a host name nor an IP address; "
            "an IPv4 address is four numbers from 0 to 255, without leading zeros"
        )
    return domain


def normalise_host(typed: str) -> str:
    """A domain name or a bare IP address, also from a pasted URL. Raises ValueError."""
    text = re.sub(r"(?i)^(https?|udp)://", "", typed.strip()).removesuffix("/")
    try:
        address = ip_address(text[1:-1] if text.startswith("[") and text.endswith("]") else text)
    except ValueError:
        if re.fullmatch(r"(\[.*\]|[^:]*):\d+", text):
            raise ValueError(
                f"{_shown(typed)} includes a port; give the host alone, and the port as wireguard.public_port"
            ) from None
        return normalise_domain(text)
    if isinstance(address, IPv6Address):
        if address.scope_id or address.is_link_local:
            raise ValueError(f"{_shown(typed)} is valid on one link only; give an address that devices reach")
        address = address.ipv4_mapped or address
    if address.is_unspecified or address.is_multicast:
        raise ValueError(
            f"{_shown(typed)} is no machine's address; give the one at which devices reach this box"
        )
    return str(address)
