"""The messages of Freebird's issuer, verifier and WebAuthn routes, with our optional fields."""

import re
from typing import Annotated, Any

import msgspec
from msgspec import UNSET, UnsetType

ISSUER_PATH, KEYS_PATH, VERIFIER_PATH = "/.well-known/issuer", "/.well-known/keys", "/.well-known/verifier"
PRIVATE_ISSUE_PATH, PUBLIC_ISSUE_PATH = "/v1/oprf/issue", "/v1/public/issue"
VERIFY_PATH, CHECK_PATH, BATCH = "/v1/verify", "/v1/check", "/batch"
PASS_TYPE, SINGLE_USE = "public_bearer_pass", "single_use"
EXIT_AUDIENCE = "exit"
EPOCH_SECONDS = 86400
MAX_BATCH, MAX_PER_WORK = 10_000, 100
STATUSES = {
    "token_key_not_active": 400,
    "verification_failed": 401,
    "replay_detected": 401,
    "sybil_failed": 403,
    "quota_exceeded": 429,
}
"""Beside Wavry's."""

_PUBLIC_PATHS = re.compile(
    r"/\.well-known/(issuer|keys|verifier)|/(v1/(oprf|public|verify|check)|webauthn)(/.*)?", re.S
)

Name = Annotated[str, msgspec.Meta(min_length=1, max_length=255)]
UserId = Annotated[str, msgspec.Meta(pattern=r"^[A-Za-z0-9_:.@-]{1,256}$(?!\n)")]
_Short = Annotated[str, msgspec.Meta(max_length=2048)]
_Batch = Annotated[list[str], msgspec.Meta(min_length=1, max_length=MAX_BATCH)]


def is_public_path(path: str) -> bool:
    return bool(_PUBLIC_PATHS.fullmatch(path))


def is_freebird_path(path: str) -> bool:
    return is_public_path(path) or path.startswith("/admin/")


class Refusal(msgspec.Struct):
    """Where the protocol fixes `error`, `details.reason` has the cause. `ok` comes from the verifier."""

    error: str
    code: str
    details: dict[str, Any] = {}
    ok: bool | UnsetType = UNSET


class VoprfKey(msgspec.Struct):
    suite: str
    kid: Name
    pubkey: _Short


class PassKeySummary(msgspec.Struct):
    token_key_id: str
    token_type: str
    rfc9474_variant: str
    modulus_bits: int
    spend_policy: str


class PassKeyInfo(PassKeySummary, omit_defaults=True):
    pubkey_spki_b64: _Short
    issuer_id: Name
    valid_from: Annotated[int, msgspec.Meta(ge=0, le=1 << 37)]
    valid_until: Annotated[int, msgspec.Meta(ge=0, le=1 << 37)]
    audience: str | None = None
    max_uses: int | None = None


class SybilSummary(msgspec.Struct):
    mode: str
    mode_description: str = ""
    settings: dict[str, Any] = {}


class IssuerInfo(msgspec.Struct):
    issuer_id: Name
    voprf: VoprfKey
    public: PassKeySummary | None = None
    sybil: SybilSummary | None = None


class KeyDiscovery(msgspec.Struct):
    """`voprf_retiring` are earlier keys, whose tokens are still accepted."""

    issuer_id: Name
    current_epoch: int
    valid_epochs: list[int]
    epoch_duration_sec: int
    voprf: VoprfKey
    public: list[PassKeyInfo]
    voprf_retiring: list[VoprfKey]


class VerifierInfo(msgspec.Struct):
    verifier_id: Name
    audience: Name
    scope_digest_b64: str


class SybilProof(msgspec.Struct, omit_defaults=True):
    """`invitation` has a code and a signature. `registered_user` has a user_id, and needs that member's
    session token. `webauthn` or `web_authn` has an auth_proof. `proof_of_work` has an input, a nonce and a
    timestamp.
    """

    type: Name
    code: _Short | None = None
    signature: _Short | None = None
    user_id: _Short | None = None
    username: _Short | None = None
    auth_proof: _Short | None = None
    input: _Short | None = None
    nonce: Annotated[int, msgspec.Meta(ge=0)] | None = None
    timestamp: Annotated[int, msgspec.Meta(ge=0, le=1 << 40)] | None = None


class SybilInfo(msgspec.Struct):
    required: bool
    passed: bool
    cost: int


class PrivateOrder(msgspec.Struct):
    """`blinded` is another name for `blinded_element_b64`. A `kid` that is not the active one is refused."""

    blinded_element_b64: str | None = None
    blinded: str | None = None
    ctx_b64: str | None = None
    sybil_proof: SybilProof | None = None
    kid: str | None = None


class PrivateBatch(msgspec.Struct, omit_defaults=True):
    blinded_elements: _Batch
    ctx_b64: str | None = None
    sybil_proof: SybilProof | None = None
    kid: str | None = None


class PublicOrder(msgspec.Struct, forbid_unknown_fields=True):
    blinded_msg_b64: str
    token_key_id: str | None = None
    sybil_proof: SybilProof | None = None


class PublicBatch(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    blinded_msgs: _Batch
    token_key_id: str | None = None
    sybil_proof: SybilProof | None = None


class Evaluation(msgspec.Struct, omit_defaults=True):
    token: str
    kid: str
    issuer_id: str
    sybil_info: SybilInfo | None = None


class Evaluated(msgspec.Struct, tag_field="status", tag="success"):
    token: str
    kid: str
    issuer_id: str


class Accepted(msgspec.Struct, tag_field="status", tag="success"):
    verified_at: int


class ItemFailure(msgspec.Struct, tag_field="status", tag="error"):
    message: str
    code: str


class _Tally(msgspec.Struct):
    successful: int
    failed: int
    processing_time_ms: int
    throughput: float


def tally(successful: int, asked: int, seconds: float) -> tuple[int, int, int, float]:
    return successful, asked - successful, round(seconds * 1000), round(successful / max(seconds, 1e-6), 2)


class Evaluations(_Tally, omit_defaults=True):
    results: list[Evaluated | ItemFailure]
    sybil_info: SybilInfo | None = None


class BlindSignature(msgspec.Struct, omit_defaults=True):
    blind_signature_b64: str
    token_key_id: str
    issuer_id: str
    sybil_info: SybilInfo | None = None


class BlindSignatures(_Tally, omit_defaults=True):
    blind_signatures: list[str]
    token_key_id: str
    issuer_id: str
    sybil_info: SybilInfo | None = None


class Presented(msgspec.Struct):
    token_b64: str


class PresentedBatch(msgspec.Struct):
    tokens: Annotated[list[Presented], msgspec.Meta(min_length=1, max_length=MAX_BATCH)]


class Verified(msgspec.Struct):
    ok: bool
    verified_at: int


class Verifications(_Tally):
    results: list[Accepted | ItemFailure]


class Enrolment(msgspec.Struct):
    """It needs a member's session token, or else `invite`: a link, the invite in it, or its Sybil proof."""

    username: UserId
    display_name: Annotated[str, msgspec.Meta(max_length=128)] | None = None
    invite: _Short | SybilProof | None = None


class SignIn(msgspec.Struct):
    username: UserId


class Ceremony(msgspec.Struct):
    """`options` is what `navigator.credentials` takes, with its binary members in base64url."""

    options: dict[str, Any]
    session_id: str


class CeremonyResult(msgspec.Struct):
    session_id: Name
    credential: dict[str, Any]


class Enrolled(msgspec.Struct):
    ok: bool
    cred_id: str
    user_id_hash: str
    registered_at: int


class SignedIn(msgspec.Struct):
    """`proof` pays for one request for tokens, within 5 minutes."""

    ok: bool
    cred_id: str
    username: str
    subject_hash: str
    authenticated_at: int
    proof: str


class RelyingParty(msgspec.Struct):
    rp_id: str
    rp_name: str
    origin: str
