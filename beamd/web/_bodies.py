"""JSON in and out: bounded, typed requests, and Wavry's envelope around answers and errors."""

import logging
import uuid
from typing import TypeVar

import msgspec
from quart import Response
from werkzeug.exceptions import HTTPException

from beamd._errors import BeamError, RefusedError
from beamd.wire import _bibeam, _freebird
from beamd.wire._epochs import Detail, is_epoch_path
from beamd.wire._freebird import CHECK_PATH, VERIFY_PATH, Refusal, is_freebird_path
from beamd.wire._json import decode_json
from beamd.wire._sbrp_api import CallFailure, CallProblem, Cause
from beamd.wire._wavry import STATUSES, Failure, Meta, Problem, Success

_log = logging.getLogger(__name__)
_T = TypeVar("_T")

MAX_BODY = 64 << 10
BODY_SECONDS = 10
_STATUSES = STATUSES | _freebird.STATUSES | _bibeam.STATUSES
_HTTP_PROBLEMS = {
    404: ("not_found", "there is no such route; /openapi.json lists them"),
    405: ("invalid_request", "this route does not take that method; see the Allow header"),
    408: ("invalid_request", f"the body took over {BODY_SECONDS} s; send it again"),
    413: (
        "invalid_request",
        f"the body is over {MAX_BODY >> 10} KiB, or over this route's own limit; send less",
    ),
    500: ("internal_error", "the box cannot do that now; its log has the cause"),
}


_CALL_CODES = {
    400: "BAD_REQUEST",
    401: "UNAUTHORIZED",
    403: "FORBIDDEN",
    404: "NOT_FOUND",
    405: "METHOD_NOT_SUPPORTED",
    408: "TIMEOUT",
    413: "PAYLOAD_TOO_LARGE",
    429: "TOO_MANY_REQUESTS",
}


def is_enveloped(path: str) -> bool:
    return path.startswith("/v1/") and not (is_epoch_path(path) or is_freebird_path(path))


def is_procedure(path: str) -> bool:
    return path.startswith("/api/trpc/")


def decode_body(body: bytes, kind: type[_T]) -> _T:
    return decode_json(body, kind, "the body", "see /openapi.json")


def json_response(value: object, status: int = 200) -> Response:
    return Response(msgspec.json.encode(value) + b"\n", status, content_type="application/json")


def success(data: object, status: int) -> Response:
    return json_response(Success(data, Meta(str(uuid.uuid4()))), status)


def _as_freebird(path: str, problem: Problem) -> Refusal:
    """Its clients look for certain words in `error`."""
    fixed = problem.code if problem.code == "token_key_not_active" else None
    if problem.code in ("verification_failed", "replay_detected"):
        fixed = "check failed" if path == CHECK_PATH else "verification failed"
    details = problem.details | ({"reason": problem.message} if fixed else {})
    ok = False if path in (VERIFY_PATH, CHECK_PATH) else msgspec.UNSET
    return Refusal(fixed or problem.message, problem.code, details, ok)


def _failure_body(path: str, status: int, problem: Problem) -> object:
    if is_freebird_path(path):
        return _as_freebird(path, problem)
    if is_epoch_path(path):
        return Detail(problem.message, problem.code, problem.details.get("retry_after", msgspec.UNSET))
    if is_procedure(path):
        code = _CALL_CODES.get(status, "INTERNAL_SERVER_ERROR")
        return CallFailure(
            CallProblem(problem.message, Cause(code, problem.code, problem.details.get("retry_after")))
        )
    return Failure(problem, Meta(str(uuid.uuid4()))) if is_enveloped(path) else {"error": problem.message}


def explained(error: BeamError | HTTPException) -> tuple[int, Problem, dict[str, str]]:
    """A status, words that a stranger may read, and headers."""
    headers = {}
    if isinstance(error, RefusedError):
        status, problem = _STATUSES[error.code], Problem(error.code, str(error), error.details)
        if "retry_after" in error.details:
            headers["Retry-After"] = str(error.details["retry_after"])
    elif isinstance(error, HTTPException):
        status, headers = error.code or 500, {k: v for k, v in error.get_headers() if k != "Content-Type"}
        problem = Problem(*_HTTP_PROBLEMS.get(status, ("invalid_request", error.description or "")))
    else:
        _log.error("a request failed: %s", error, extra={"provoked": True})
        status, problem = 500, Problem(*_HTTP_PROBLEMS[500])
    return status, problem, headers


def failure(error: BeamError | HTTPException, path: str) -> Response:
    status, problem, headers = explained(error)
    if _bibeam.is_bibeam_path(path):
        body: object
        status, body = _bibeam.fault_of(status, problem.code, problem.message, problem.details)
    else:
        body = _failure_body(path, status, problem)
    if status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    response = json_response(body, status)
    response.headers.update(headers)
    return response
