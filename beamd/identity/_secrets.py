"""The box's secrets: private files beside the database, so that the database is safe to browse."""

import base64
import hashlib
import hmac
import os
import secrets
from collections.abc import Callable
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from beamd._errors import BeamError
from beamd._files import write_file
from beamd._settings._schema import Server
from beamd._text import read_bytes
from beamd.wire._keys import decode_key, encode_key, public_key_of
from beamd.wire._signing import verify_key_of

_SEAL_KEY, _ROOT_KEY = "seal.key", "root.key"


def _random_key() -> str:
    return encode_key(os.urandom(32))


def _wireguard_file(public_key: bytes) -> str:
    """The database names the key in use, so one commit switches to a key that is already on disk."""
    return f"wireguard-{public_key[:8].hex()}.key"


class Secrets:
    """Its methods touch the disk."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self._cipher: ChaCha20Poly1305 | None = None

    def _read(self, name: str) -> str:
        path = self.directory / name
        if not path.exists():
            raise BeamError(f"the secret {path} is missing; put it back from a backup")
        return read_bytes(path, 1 << 20).decode(errors="replace").strip()

    def _write(self, name: str, text: str) -> None:
        write_file(self.directory / name, f"{text.strip()}\n".encode())

    def ensure(self, name: str, make: Callable[[], str]) -> str:
        if not (self.directory / name).exists():
            self._write(name, make())
        return self._read(name)

    def token(self, name: str) -> str:
        token = self.ensure(name, lambda: secrets.token_urlsafe(32))
        if len(token) < 32:
            raise BeamError(f"{self.directory / name} holds under 32 characters; delete it to get a new one")
        return token

    def save_wireguard_key(self, private_key: bytes) -> None:
        self._write(_wireguard_file(public_key_of(private_key)), encode_key(private_key))

    def wireguard_key(self, public_key: bytes) -> bytes:
        name = _wireguard_file(public_key)
        private_key = decode_key(self._read(name), str(self.directory / name))
        if public_key_of(private_key) != public_key:
            raise BeamError(f"{self.directory / name} is not this box's key; put it back from a backup")
        return private_key

    def root_seed(self, public_key: bytes | None) -> bytes:
        """The key that invite links pin. It signs nothing but statements of trust. With no `public_key`
        to match, one is made if need be."""
        text = self._read(_ROOT_KEY) if public_key else self.ensure(_ROOT_KEY, _random_key)
        seed = decode_key(text, str(self.directory / _ROOT_KEY))
        if public_key not in (None, verify_key_of(seed)):
            raise BeamError(f"{self.directory / _ROOT_KEY} is not this box's key; put it back from a backup")
        return seed

    def has_wireguard_key(self) -> bool:
        return any(self.directory.glob("wireguard-*.key"))

    def _sealer(self, *, may_make: bool) -> ChaCha20Poly1305:
        if not self._cipher:
            text = self.ensure(_SEAL_KEY, _random_key) if may_make else self._read(_SEAL_KEY)
            self._cipher = ChaCha20Poly1305(decode_key(text, str(self.directory / _SEAL_KEY)))
        return self._cipher

    def seal(self, secret: bytes, owner: bytes) -> str:
        """Encrypt a secret that must be committed together with its row."""
        nonce = os.urandom(12)
        return base64.b64encode(nonce + self._sealer(may_make=True).encrypt(nonce, secret, owner)).decode()

    def unseal(self, sealed: str, owner: bytes) -> bytes:
        try:
            data = base64.b64decode(sealed)
            return self._sealer(may_make=False).decrypt(data[:12], data[12:], owner)
        except (InvalidTag, ValueError):
            raise BeamError(
                f"{self.directory / _SEAL_KEY} does not belong to this database; put it back from a backup"
            ) from None


def digest_of(secret: str) -> str:
    """Secrets are stored and looked up by digest, so that a look-up's timing says nothing about any."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


class Credentials:
    """The admin key and the metrics token. Digests are compared, so that not even a length leaks."""

    def __init__(self, settings: Server, files: Secrets) -> None:
        self._admin = digest_of(settings.admin_key or files.token("admin.key"))
        self._metrics = digest_of(settings.metrics_token or files.token("metrics.token"))

    @property
    def admin_tag(self) -> str:
        """Admin tokens carry it, encrypted, so that they end when the admin key changes."""
        return hashlib.sha256(b"beamd.admin-tag.v1" + bytes.fromhex(self._admin)).hexdigest()[:24]

    def is_admin_key(self, offered: str) -> bool:
        return hmac.compare_digest(digest_of(offered), self._admin)

    def is_metrics_token(self, offered: str) -> bool:
        return hmac.compare_digest(digest_of(offered), self._metrics)
