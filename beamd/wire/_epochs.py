"""The epoch protocol's messages, and what `beam` machines are told of each epoch."""

import re
from typing import Annotated, Literal, TypeAlias

import msgspec

API_VERSION = "v1"
PAIRS_PATH = "/v1/device/pairs"
MAX_PAIRS_PER_CALL = 400
ALLOWED: Literal["ALLOWED"] = "ALLOWED"
DENIED: Literal["DENIED"] = "DENIED"
UNKNOWN: Literal["UNKNOWN"] = "UNKNOWN"

Membership: TypeAlias = Literal["ALLOWED", "DENIED", "UNKNOWN"]
_Names = Annotated[list[str], msgspec.Meta(max_length=MAX_PAIRS_PER_CALL)]
_Seconds = Annotated[float, msgspec.Meta(ge=0, le=1e6)]
_PATHS = re.compile(r"/health|/v1/(epoch|rotate)/?|/v1/(benchmarks|config)(/.*)?", re.S)


def is_epoch_path(path: str) -> bool:
    """These lie among Wavry's, and have neither its envelope nor its errors."""
    return bool(_PATHS.fullmatch(path))


class _Answer(msgspec.Struct, kw_only=True):
    api_version: str = API_VERSION


class Detail(_Answer):
    """`code` is one of Wavry's. `retry_after` is in seconds."""

    detail: str
    code: str
    retry_after: int | msgspec.UnsetType = msgspec.UNSET


class Received(_Answer):
    """`outlook` is the verdict that this benchmark would get at the boundary, `expiry_utc`."""

    status: str
    node_id: str
    epoch_id: int
    expiry_utc: str
    outlook: str


class NodeStatus(msgspec.Struct):
    membership: Membership
    reason: str


class EpochStatus(_Answer):
    """`nodes` has the gated devices. Unless `enforced`, a verdict cuts nobody off."""

    epoch_id: int
    expiry_utc: str
    secret_hash: str
    nodes: dict[str, NodeStatus]
    enforced: bool


class NodeConfig(_Answer):
    """`psk_base64` is for the tunnel to the box. It is zeros, which is no key, for one that is not gated."""

    node_id: str
    epoch_id: int
    allowed: bool
    reason: str
    expiry_utc: str
    psk_base64: str | msgspec.UnsetType = msgspec.UNSET


class Rotated(_Answer):
    status: str
    epoch_id: int


class Liveness(_Answer):
    """Freebird has this route too, with `version`."""

    status: str
    epoch_id: int
    version: str


class PairWishes(msgspec.Struct):
    """Peers by name. `drop` comes first."""

    add: _Names = []
    drop: _Names = []


class Standing(msgspec.Struct, frozen=True):
    """A gated device's own. `attest_every` is in seconds, and null if an attester speaks for it."""

    membership: Membership
    reason: str
    enforced: bool
    attest_every: _Seconds | None


class EpochNews(msgspec.Struct, omit_defaults=True):
    """`box_psk` is there while a gated device has the network. `pair_psks` are by the peer's name.

    Unless it is renewed within `lapses_in` seconds, a pair's key and sessions must be dropped.
    """

    epoch_id: int
    expiry_utc: str
    lapses_in: _Seconds | None
    standing: Standing | None = None
    box_psk: str | None = None
    pair_psks: dict[str, str] = {}

    def __repr__(self) -> str:
        return f"<news of epoch {self.epoch_id}>"
