"""An invite in BiBEAM's layout, and the link that carries it to a machine."""

import io
import re
from typing import NamedTuple, Self, TextIO
from urllib.parse import urlsplit

from beamd._errors import RefusedError
from beamd.wire._addresses import join_host_port
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._names import normalise_host
from beamd.wire._signing import SIGNATURE_SIZE, sign, verifies, verify_key_of

CODE_SIZE = 16
JOIN_PATH = "/join/"
_PURPOSE = b"bibeam.invite.v1"
_NO_EXPIRY = "1970-01-01T00:00:00Z"
_TIME = re.compile(rb"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{1,9})?Z")


def _counted(data: bytes) -> bytes:
    return bytes([len(data)]) + data


def _signed_part(code: bytes, issued_at: str, expires_at: str | None) -> bytes:
    times = (issued_at, expires_at or _NO_EXPIRY)
    return _counted(_PURPOSE) + code + b"".join(_counted(each.encode()) for each in times)


class Invite(NamedTuple):
    code: bytes
    issuer: bytes
    issued_at: str
    expires_at: str | None
    signature: bytes

    @classmethod
    def signed(cls, seed: bytes, code: bytes, issued_at: str, expires_at: str | None) -> Self:
        signature = sign(seed, _signed_part(code, issued_at, expires_at))
        return cls(code, verify_key_of(seed), issued_at, expires_at, signature)

    @classmethod
    def parse(cls, text: str) -> Self:
        """From the invite alone, or from a link that holds it."""
        damaged = RefusedError("the invite is damaged; check that it was copied whole")
        blob = decode_bytes(
            text.partition("#")[0].rpartition("/")[2] if "://" in text else text, "the invite"
        )
        stream = io.BytesIO(blob)

        def read_time() -> str:
            if not _TIME.fullmatch(found := stream.read(int.from_bytes(stream.read(1)))):
                raise damaged
            return found.decode()

        code, issuer, issued_at = stream.read(CODE_SIZE), stream.read(32), read_time()
        expires_at = read_time() if stream.read(1) == b"\1" else None
        invite = cls(code, issuer, issued_at, expires_at, blob[-SIGNATURE_SIZE:])
        if invite._packed() != blob:
            raise damaged
        return invite

    def _packed(self) -> bytes:
        expiry = b"\1" + _counted(self.expires_at.encode()) if self.expires_at else b"\0"
        return self.code + self.issuer + _counted(self.issued_at.encode()) + expiry + _counted(self.signature)

    @property
    def text(self) -> str:
        return encode_bytes(self._packed())

    def is_authentic(self) -> bool:
        """Whether its issuer signed it. Whether to trust that issuer is the caller's question."""
        return verifies(self.issuer, _signed_part(self.code, self.issued_at, self.expires_at), self.signature)

    def __repr__(self) -> str:
        return "<invite>"


class Link(NamedTuple):
    """beam://HOST:PORT/INVITE#ROOT_KEY, or for a browser https://HOST:PORT/join/INVITE#ROOT_KEY"""

    host: str
    port: int
    invite: Invite
    root_key: bytes

    @classmethod
    def parse(cls, typed: str) -> Self:
        """Mail and chat programs fold long lines and put quotes around links; both are undone."""
        malformed = RefusedError(
            "that is not a whole invite link; one reads beam://HOST:PORT/INVITE#KEY, and "
            "`beamd invite create` prints it"
        )
        try:
            parts = urlsplit("".join(typed.split()).strip("<>\"'`\u2018\u2019\u201c\u201d.,"))
            is_for_browsers = parts.scheme == "https" and parts.path.startswith(JOIN_PATH)
            port = parts.port or (443 if is_for_browsers else None)
            if not (
                (parts.scheme == "beam" or is_for_browsers) and parts.hostname and port and parts.fragment
            ):
                raise malformed
            host = normalise_host(parts.hostname)
        except ValueError:
            raise malformed from None
        invite = Invite.parse(parts.path.removeprefix(JOIN_PATH).strip("/"))
        return cls(host, port, invite, decode_bytes(parts.fragment, "the key at the link's end", 32))

    @classmethod
    def read(cls, argument: str, standard_input: TextIO) -> Self:
        """A - stands for standard input, where other users of the machine cannot see it."""
        is_piped = argument == "-"
        return cls.parse(standard_input.buffer.read(4096).decode(errors="replace") if is_piped else argument)

    @property
    def text(self) -> str:
        return (
            f"beam://{join_host_port(self.host, self.port)}/{self.invite.text}#{encode_bytes(self.root_key)}"
        )

    @property
    def for_browsers(self) -> str:
        authority = join_host_port(self.host, self.port).removesuffix(":443")
        return f"https://{authority}{JOIN_PATH}{self.invite.text}#{encode_bytes(self.root_key)}"
