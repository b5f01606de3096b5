"""WebAuthn's two ceremonies, through the webauthn library."""

import contextlib
import json
from collections.abc import Callable
from ipaddress import ip_address
from typing import Any, NamedTuple, TypeVar

import trio

from beamd._errors import RefusedError
from beamd._settings._schema import Settings
from beamd._text import printable
from beamd.identity._passkeys import Passkey
from beamd.tokens._cbor_screen import screen_authenticator_data, screen_cbor
from beamd.wire._base64 import decode_bytes, encode_bytes

_T = TypeVar("_T")

RP_NAME = "beamd"
CEREMONY_SECONDS, MAX_WAITING = 900, 16384
_MAX_ID, _MAX_KEY = 1023, 4096


def sites(settings: Settings) -> tuple[str, list[str]]:
    """The relying party's id, and its origins. Browsers refuse an IP address as either."""
    server, host = settings.server, settings.server.public_host or "localhost"
    with contextlib.suppress(ValueError):
        ip_address(host)
        host = "localhost"
    rp_id, port = settings.webauthn.rp_id or host, server.dialled_port
    origins = [f"https://{host if host.endswith(f'.{rp_id}') else rp_id}" + f":{port}" * (port != 443)]
    if rp_id == "localhost" and server.plain_listen:
        origins.append(f"http://localhost:{server.plain_listen.port}")
    return rp_id, list(settings.webauthn.origins) or origins


async def _library(work: Callable[[Any], _T], code: str) -> _T:
    """It is imported on first use, as it takes 10 MiB. Bad input makes it raise exceptions of many kinds."""

    def run() -> _T:
        import webauthn

        try:
            return work(webauthn)
        except Exception as error:
            cause = printable(str(error)[:200]) or type(error).__name__
            raise RefusedError(f"the credential does not verify: {cause}; begin again", code) from None

    return await trio.to_thread.run_sync(run)


class Made(NamedTuple):
    id: str
    public_key: str
    sign_count: int


def descriptors(passkeys: list[Passkey]) -> list[dict[str, str]]:
    return [{"type": "public-key", "id": each.id} for each in passkeys]


def _expected(settings: Settings, challenge: bytes) -> dict[str, object]:
    rp_id, origins = sites(settings)
    return {"expected_challenge": challenge, "expected_rp_id": rp_id, "expected_origin": origins}


async def creation_options(
    settings: Settings, challenge: bytes, user_id: bytes, name: str, display_name: str | None = None
) -> dict[str, Any]:
    def make(webauthn: Any) -> dict[str, Any]:
        options = webauthn.generate_registration_options(
            rp_id=sites(settings)[0],
            rp_name=RP_NAME,
            user_name=name,
            user_id=user_id,
            user_display_name=display_name,
            challenge=challenge,
        )
        return dict(json.loads(webauthn.options_to_json(options)))

    return await _library(make, "invalid_request")


def request_options(settings: Settings, challenge: bytes, user_verification: str) -> dict[str, Any]:
    return {
        "challenge": encode_bytes(challenge),
        "rpId": sites(settings)[0],
        "timeout": 60_000,
        "userVerification": user_verification,
    }


async def verify_creation(
    settings: Settings, challenge: bytes, shown: dict[str, Any], *, verified: bool = False
) -> Made:
    """With `verified`, the authenticator must have checked who holds it."""

    def verify(webauthn: Any) -> Any:
        credential = webauthn.helpers.parse_registration_credential_json(shown)
        screen_cbor(whole := credential.response.attestation_object)
        if not isinstance(data := webauthn.helpers.parse_cbor(whole)["authData"], bytes):
            raise ValueError("its authData is no byte string")
        screen_authenticator_data(data)
        return webauthn.verify_registration_response(
            credential=credential, require_user_verification=verified, **_expected(settings, challenge)
        )

    made = await _library(verify, "invalid_request")
    if len(made.credential_id) > _MAX_ID or len(made.credential_public_key) > _MAX_KEY:
        raise RefusedError("the credential's id or key is too long; use another authenticator")
    return Made(encode_bytes(made.credential_id), encode_bytes(made.credential_public_key), made.sign_count)


async def verify_assertion(
    settings: Settings, challenge: bytes, shown: dict[str, Any], passkey: Passkey, *, verified: bool = False
) -> int:
    """Returns the passkey's new count."""

    def verify(webauthn: Any) -> int:
        credential = webauthn.helpers.parse_authentication_credential_json(shown)
        screen_authenticator_data(credential.response.authenticator_data)
        result = webauthn.verify_authentication_response(
            credential=credential,
            credential_public_key=decode_bytes(passkey.public_key, "a stored key"),
            credential_current_sign_count=passkey.sign_count,
            require_user_verification=verified,
            **_expected(settings, challenge),
        )
        return int(result.new_sign_count)

    return await _library(verify, "invalid_signature")
