"""Freebird's public routes: the issuer, the verifier and WebAuthn."""

import logging
import time

from beamd._errors import BeamError, RefusedError
from beamd.identity._limits import Budget
from beamd.tokens._gate import Applicant
from beamd.web._api import Api
from beamd.web._guard import Caller, Credential
from beamd.wire import _freebird as messages
from beamd.wire._freebird import BATCH, PRIVATE_ISSUE_PATH, PUBLIC_ISSUE_PATH, VERIFY_PATH

_log = logging.getLogger(__name__)

_NOT_STORED = messages.ItemFailure(
    "the box cannot store spent tokens now; its log has the cause", "store_error"
)


def _applicant(caller: Caller) -> Applicant:
    return Applicant(None if caller.is_exempt else caller.address, caller.identity_if_any)


def _declare_issuer(api: Api) -> None:
    issuer = api.services.tokens.issuer

    @api.route("GET", messages.ISSUER_PATH, Credential.NONE)
    async def issuer_info(caller: Caller) -> messages.IssuerInfo:
        """The issuer's id, its active keys, and its Sybil gate."""
        return await issuer.info()

    @api.route("GET", messages.KEYS_PATH, Credential.NONE)
    async def issuer_keys(caller: Caller) -> messages.KeyDiscovery:
        """Every key whose tokens are accepted. Of the V5 keys, the general ones come first, newest first."""
        return await issuer.discovery()

    @api.route("POST", PRIVATE_ISSUE_PATH, Credential.SYBIL)
    async def issue_private(caller: Caller, body: messages.PrivateOrder) -> messages.Evaluation:
        """Evaluate one blinded element, with a proof."""
        if (element := body.blinded_element_b64 or body.blinded) is None:
            raise RefusedError("the body has no blinded_element_b64; see /openapi.json")
        order = messages.PrivateBatch([element], body.ctx_b64, body.sybil_proof, body.kid)
        answer = await issuer.evaluate(order, _applicant(caller), is_batch=False)
        if isinstance(result := answer.results[0], messages.ItemFailure):
            raise RefusedError(result.message)
        return messages.Evaluation(result.token, result.kid, result.issuer_id, answer.sybil_info)

    @api.route("POST", PRIVATE_ISSUE_PATH + BATCH, Credential.SYBIL)
    async def issue_private_batch(caller: Caller, body: messages.PrivateBatch) -> messages.Evaluations:
        """Evaluate many. A bad element fails alone, and is not paid for."""
        return await issuer.evaluate(body, _applicant(caller), is_batch=True)

    @api.route("POST", PUBLIC_ISSUE_PATH, Credential.SYBIL)
    async def issue_public(caller: Caller, body: messages.PublicOrder) -> messages.BlindSignature:
        """Sign one blinded message."""
        order = messages.PublicBatch([body.blinded_msg_b64], body.token_key_id, body.sybil_proof)
        made = await issuer.sign(order, _applicant(caller), is_batch=False)
        return messages.BlindSignature(
            made.blind_signatures[0], made.token_key_id, made.issuer_id, made.sybil_info
        )

    @api.route("POST", PUBLIC_ISSUE_PATH + BATCH, Credential.SYBIL)
    async def issue_public_batch(caller: Caller, body: messages.PublicBatch) -> messages.BlindSignatures:
        """Sign many: all or none."""
        return await issuer.sign(body, _applicant(caller), is_batch=True)


def _declare_verifier(api: Api) -> None:
    office = api.services.tokens

    @api.route("GET", messages.VERIFIER_PATH, Credential.NONE)
    async def verifier_info(caller: Caller) -> messages.VerifierInfo:
        """The scope that a V4 token must be bound to."""
        return office.keys.scope

    @api.route("POST", VERIFY_PATH, Credential.NONE)
    async def verify(caller: Caller, body: messages.Presented) -> messages.Verified:
        """Spend a V4 or V5 token. It is on disk as spent before the answer is ok."""
        await office.verifier.redeem(body.token_b64)
        return messages.Verified(True, int(time.time()))

    @api.route("POST", VERIFY_PATH + BATCH, Credential.NONE)
    async def verify_batch(caller: Caller, body: messages.PresentedBatch) -> messages.Verifications:
        """Spend many, each by itself. The body may have up to 2 MiB."""
        began, results = time.monotonic(), list[messages.Accepted | messages.ItemFailure]()
        try:
            refusals = await office.verifier.redeem_all([each.token_b64 for each in body.tokens])
        except BeamError as error:
            _log.error("a request failed: %s", error, extra={"provoked": True})
            results += [_NOT_STORED] * len(body.tokens)
        else:
            accepted, codes = messages.Accepted(int(time.time())), {"invalid_request": "verification_failed"}
            results += (
                messages.ItemFailure(str(each), codes.get(each.code, each.code)) if each else accepted
                for each in refusals
            )
        good = sum(isinstance(each, messages.Accepted) for each in results)
        return messages.Verifications(*messages.tally(good, len(results), time.monotonic() - began), results)

    @api.route("POST", messages.CHECK_PATH, Credential.NONE)
    async def check(caller: Caller, body: messages.Presented) -> messages.Verified:
        """Whether a token is authentic. It is not spent, and a spent one passes too."""
        await office.verifier.check(body.token_b64)
        return messages.Verified(True, int(time.time()))


def _declare_webauthn(api: Api) -> None:
    passkeys = api.services.tokens.passkeys

    @api.route("GET", "/webauthn/info", Credential.NONE)
    async def relying_party(caller: Caller) -> messages.RelyingParty:
        """The site that passkeys belong to."""
        return passkeys.party

    @api.route("POST", "/webauthn/register/start", Credential.SYBIL)
    async def begin_enrolment(caller: Caller, body: messages.Enrolment) -> messages.Ceremony:
        """Begin to enrol a passkey. An invite is checked, and not yet spent."""
        caller.spend(Budget.CHALLENGES, caller.address)
        return await passkeys.begin_enrolment(body, None if body.invite else await caller.identity_if_any())

    @api.route("POST", "/webauthn/register/finish", Credential.SIGNATURE)
    async def finish_enrolment(caller: Caller, body: messages.CeremonyResult) -> messages.Enrolled:
        """Store it."""
        return await passkeys.finish_enrolment(body)

    @api.route("POST", "/webauthn/authenticate/start", Credential.NONE)
    async def begin_sign_in(caller: Caller, body: messages.SignIn) -> messages.Ceremony:
        """Begin to sign in with one."""
        caller.spend(Budget.CHALLENGES, caller.address)
        return await passkeys.begin_sign_in(body.username)

    @api.route("POST", "/webauthn/authenticate/finish", Credential.SIGNATURE)
    async def finish_sign_in(caller: Caller, body: messages.CeremonyResult) -> messages.SignedIn:
        """Get a proof, which pays for one request for tokens."""
        return await passkeys.finish_sign_in(body)


def declare(api: Api) -> None:
    _declare_issuer(api)
    _declare_verifier(api)
    _declare_webauthn(api)
