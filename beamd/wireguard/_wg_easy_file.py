"""Reads wg-easy's wg0.json. The clients' private keys in it are never looked at."""

import json
from datetime import UTC, datetime
from ipaddress import ip_interface

import msgspec

from beamd._errors import BeamError
from beamd.wire._keys import decode_key, decode_public_key
from beamd.wireguard._server_file import PeerEntry, ServerFile, check_own_address, parse_address


class _Server(msgspec.Struct, rename="camel"):
    private_key: str
    address: str


class _Client(msgspec.Struct, rename="camel"):
    public_key: str
    address: str
    name: str | None = None
    pre_shared_key: str | None = None
    enabled: bool = True
    expired_at: datetime | None = None


def _line_of(text: str, key: str) -> int:
    return text.count("\n", 0, max(text.find(json.dumps(key)), 0)) + 1


def _add_client(server: ServerFile, line: int, client: _Client) -> None:
    name = client.name or ""
    expiry = client.expired_at and client.expired_at.replace(tzinfo=client.expired_at.tzinfo or UTC)
    if not client.enabled or (expiry and expiry < datetime.now(UTC)):
        server.notes.append(f"line {line}: {name[:80]!r} is disabled or expired, so it is left out")
        return
    if expiry:
        server.notes.append(f"line {line}: {name[:80]!r} will not expire; remove it on {expiry:%Y-%m-%d}")
    server.peers.append(
        PeerEntry(
            line,
            name,
            decode_public_key(client.public_key, "publicKey"),
            decode_key(client.pre_shared_key, "preSharedKey") if client.pre_shared_key else None,
            [(line, parse_address(client.address.strip()))],
        )
    )


def parse_wg_easy(name: str, text: str) -> ServerFile:
    server = ServerFile(name)
    line = 1
    try:
        document = json.loads(text)
        parts = map(document.get, ("server", "clients")) if isinstance(document, dict) else [None]
        if not all(isinstance(each, dict) for each in parts):
            raise BeamError('there is no "server" and "clients"; give the wg0.json that wg-easy keeps')
        line = _line_of(text, "server")
        settings = msgspec.convert(document["server"], _Server)
        server.private_key = decode_key(settings.private_key, "privateKey")
        server.addresses = [check_own_address(ip_interface((parse_address(settings.address.strip()).ip, 24)))]
        for key, client in document["clients"].items():
            line = _line_of(text, key)
            _add_client(server, line, msgspec.convert(client, _Client))
    except json.JSONDecodeError as error:
        raise server.error(error.lineno, f"not valid JSON ({error.msg}); copy the file again") from None
    except BeamError as error:
        raise server.error(line, error) from None
    except (ValueError, RecursionError) as error:
        raise server.error(line, f"{error}; give the wg0.json that wg-easy keeps") from None
    return server
