"""Calls to the box's API as this machine's identity, logging in whenever that is needed."""

import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

import msgspec
import trio

from beamd._errors import BeamError, RefusedError
from beamd._text import printable
from beamd._times import describe_duration, format_time
from beamd.client._dialling import UnreachableError
from beamd.client._https import Https
from beamd.wire._base64 import decode_bytes, encode_bytes
from beamd.wire._bibeam import Fault
from beamd.wire._epochs import Detail
from beamd.wire._leases import REGISTER_PATH, RelayProof, RelayRegistration, RelayToken
from beamd.wire._sbrp_api import Answer, Call, CallFailure
from beamd.wire._signing import sign, verify_key_of
from beamd.wire._wavry import Challenge, Failure, Login, Problem, Proof, Register, SessionToken, Success

_T = TypeVar("_T")

CLOCK_TOLERANCE = 300
_STALE_TOKEN = ("token_expired", "token_revoked", "invalid_token")


def _problem_in(answer: bytes) -> Problem:
    with contextlib.suppress(msgspec.ValidationError):
        return msgspec.json.decode(answer, type=Failure).error
    with contextlib.suppress(msgspec.ValidationError):
        detail = msgspec.json.decode(answer, type=Detail)
        return Problem(detail.code, detail.detail, {"retry_after": detail.retry_after})
    with contextlib.suppress(msgspec.ValidationError):
        fault = msgspec.json.decode(answer, type=Fault)
        return Problem(fault.code, fault.message, msgspec.structs.asdict(fault))
    told = msgspec.json.decode(answer, type=CallFailure).error
    return Problem(told.data.reason, told.message, {"retry_after": told.data.retry_after})


def refusal_in(status: int, answer: bytes) -> BeamError:
    try:
        problem = _problem_in(answer)
    except (ValueError, RecursionError):
        return UnreachableError(
            f"the box's address answers with status {status}; check any proxy in front of it"
        )
    error = RefusedError(printable(problem.message[:1000]), problem.code)
    error.details = problem.details
    return error


async def exchange(
    https: Https, method: str, path: str, body: object, result: type[_T], headers: dict[str, str]
) -> _T:
    """An empty answer counts as an empty object."""
    content = None if body is None else msgspec.json.encode(body)
    status, answer = await https.request(
        method, path, headers | {"Content-Type": "application/json"}, content
    )
    if status >= 300:
        raise refusal_in(status, answer)
    try:
        return msgspec.json.decode(answer or b"{}", type=result)
    except (ValueError, RecursionError) as error:
        raise BeamError(f"the box's answer makes no sense ({error}); upgrade beam") from None


def retry_after(error: BeamError) -> int:
    wait = error.details.get("retry_after") if isinstance(error, RefusedError) else None
    return min(wait, 300) if isinstance(wait, int) and wait > 0 else 0


async def patiently(call: Callable[[], Awaitable[_T]], *, retries: int = 5, longest: int = 5) -> _T:
    """Waits out a rate limit of up to `longest` seconds."""
    for _ in range(retries):
        try:
            return await call()
        except RefusedError as error:
            if not 0 < retry_after(error) <= longest:
                raise
            await trio.sleep(retry_after(error))
    return await call()


class Session:
    def __init__(self, https: Https, seed: bytes) -> None:
        self.https, self._seed = https, seed
        self.wavry_id = encode_bytes(verify_key_of(seed))
        self._token: SessionToken | None = None
        self._received_at, self._changing = 0.0, trio.Lock()

    @property
    def clock_problem(self) -> str | None:
        if abs(lead := self.https.clock_lead) <= CLOCK_TOLERANCE:
            return None
        return (
            f"this machine's clock reads {format_time(time.time())}, {describe_duration(abs(lead))} "
            f"{'ahead of' if lead > 0 else 'behind'} the box's clock, and handshakes fail once a clock "
            "is put back; set the wrong one right, as with `timedatectl set-ntp true`"
        )

    @property
    def refresh_at(self) -> float:
        """On Trio's clock."""
        return self._received_at + max(60, 0.8 * (self._token.expires_in if self._token else 0))

    def sign(self, message: bytes) -> bytes:
        """The message must begin with its purpose. The box chooses those of 32 bytes."""
        assert len(message) != 32
        return sign(self._seed, message)

    async def exchange(
        self, method: str, path: str, body: object, result: type[_T], headers: dict[str, str]
    ) -> _T:
        return await exchange(self.https, method, path, body, result, headers)

    async def _send(
        self, method: str, path: str, body: object, result: type[_T], headers: dict[str, str]
    ) -> _T:
        answer: Success[_T] = await self.exchange(method, path, body, Success[result], headers)  # type: ignore[valid-type]
        return answer.data

    def _adopt(self, token: SessionToken) -> None:
        if not (token.session_token.isascii() and token.session_token.isprintable()):
            raise BeamError("the box's session token makes no sense; upgrade beam")
        self._token, self._received_at = token, trio.current_time()

    async def _answer_challenge(self, path: str, request: object) -> str:
        asked = await self._send("POST", path, request, Challenge, {})
        return encode_bytes(sign(self._seed, decode_bytes(asked.challenge, "the box's challenge", 32)))

    async def register_relay(self, request: RelayRegistration) -> str:
        """Returns its role."""
        proof = RelayProof(self.wavry_id, await self._answer_challenge(REGISTER_PATH, request))
        token = await self._send("POST", f"{REGISTER_PATH}/verify", proof, RelayToken, {})
        self._adopt(SessionToken(token.relay_token, token.expires_in, [token.role]))
        return token.role

    async def _prove(self, path: str, request: Register | Login) -> None:
        proof = Proof(self.wavry_id, await self._answer_challenge(path, request))
        self._adopt(await self._send("POST", f"{path}/verify", proof, SessionToken, {}))

    async def register(self, request: Register) -> None:
        await self._prove("/v1/auth/register", request)

    async def _bearer(self) -> dict[str, str]:
        if not self._token:
            await self._prove("/v1/auth/login", Login(self.wavry_id))
        assert self._token
        return {"Authorization": f"Bearer {self._token.session_token}"}

    async def authorisation(self) -> dict[str, str]:
        async with self._changing:
            return await self._bearer()

    async def authorised(self, send: Callable[[dict[str, str]], Awaitable[_T]]) -> _T:
        headers, used = await self.authorisation(), self._token
        try:
            return await send(headers)
        except RefusedError as error:
            if error.code not in _STALE_TOKEN:
                raise
        async with self._changing:
            if self._token is used:  # and not replaced by another task meanwhile
                self._token = None
        return await send(await self.authorisation())

    async def call(self, method: str, path: str, body: object, result: type[_T]) -> _T:
        return await self.authorised(lambda headers: self._send(method, path, body, result, headers))

    async def call_patiently(self, method: str, path: str, body: object, result: type[_T]) -> _T:
        return await patiently(lambda: self.call(method, path, body, result))

    async def procedure(
        self, path: str, argument: object, result: type[_T], api_key: str | None = None
    ) -> _T:
        """One of SBRP's calls, as this identity or with a daemon's key."""

        async def send(headers: dict[str, str]) -> _T:
            answer: Answer[_T] = await self.exchange("POST", path, Call(argument), Answer[result], headers)  # type: ignore[valid-type]
            return answer.result.data

        return await (send({"Authorization": f"Bearer {api_key}"}) if api_key else self.authorised(send))

    async def refresh(self) -> None:
        async with self._changing:
            self._adopt(
                await self._send("POST", "/v1/auth/refresh", None, SessionToken, await self._bearer())
            )
