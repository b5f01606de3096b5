"""The passes that a machine holds. Everything blocks."""

import contextlib
import fcntl
import hashlib
import time
from collections.abc import Iterator
from pathlib import Path

import msgspec

from beamd._files import write_file
from beamd.client._state import WALLET
from beamd.client._stored import Versioned, read_versioned
from beamd.passes._client import pin_name
from beamd.passes._types import Pass
from beamd.wire._freebird import EXIT_AUDIENCE
from beamd.wire._tokens import PrivateToken, parse_token

FORMAT = 1
KINDS = ("v4", "v5", "exit")
MAX_PASSES, _MAX_KNOWN_KEYS = 10_000, 256


def kind_of(held: Pass) -> str:
    return "exit" if (held.version, held.audience) == (5, EXIT_AUDIENCE) else f"v{held.version}"


def pin_of(held: Pass) -> str:
    return pin_name(parse_token(held.token).issuer_id, held.key_id)


class Wallet(Versioned):
    """It does not say when a pass was fetched. `known_keys` is what the box has said of each key."""

    passes: list[Pass] = msgspec.field(default_factory=list)
    known_keys: dict[str, str] = msgspec.field(default_factory=dict)

    def fingerprint(self, held: Pass) -> str:
        """Of all in a pass that the box chose, and so could choose for one member alone."""
        scope = token.scope if isinstance(token := parse_token(held.token), PrivateToken) else b""
        return hashlib.sha256(self.known_keys.get(pin_of(held), "").encode() + scope).hexdigest()[:16]

    def take(self, kind: str | None) -> Pass | None:
        """The oldest. With no `kind`, any but an exit pass."""
        kinds = (kind,) if kind else KINDS[:2]
        if held := next((each for each in self.passes if kind_of(each) in kinds), None):
            self.passes.remove(held)
        return held


def read_wallet(directory: Path) -> Wallet:
    """Without the passes that have expired."""
    if not (path := directory / WALLET / "passes.json").exists():
        return Wallet(FORMAT)
    wallet = read_versioned(path, Wallet, FORMAT, "beam", "delete it and get new passes", 16 << 20)
    wallet.passes = [each for each in wallet.passes if not each.expires_at or each.expires_at > time.time()]
    return wallet


@contextlib.contextmanager
def changing_wallet(directory: Path) -> Iterator[Wallet]:
    """One process at a time, so that no two take the same pass. It is saved unless the block raises."""
    (folder := directory / WALLET).mkdir(mode=0o700, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield (wallet := read_wallet(directory))
        wallet.known_keys = dict(list(wallet.known_keys.items())[-_MAX_KNOWN_KEYS:])
        write_file(folder / "passes.json", msgspec.json.encode(wallet))
