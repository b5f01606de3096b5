"""JSON from strangers, with a bound on its depth and the cause of each refusal."""

import re
from typing import TypeVar

import msgspec

from beamd._errors import RefusedError

_T = TypeVar("_T")

MAX_DEPTH = 16
_STRING = rb'"(?:[^"\\]|\\.)*+"?'
_STRING_OR_BRACKET = re.compile(_STRING + rb"|([\[{])|([\]}])", re.S)
_STRING_OR_NON_NUMBER = re.compile(_STRING + rb"|\b(NaN|Infinity)\b", re.S)


def _is_too_deep(data: bytes) -> bool:
    depth = 0
    for found in _STRING_OR_BRACKET.finditer(data) if data.count(b"[") + data.count(b"{") > MAX_DEPTH else ():
        if (depth := depth + bool(found[1]) - bool(found[2])) > MAX_DEPTH:
            return True
        if depth <= 0:  # the value has ended, and the parser refuses anything after it
            break
    return False


def decode_json(data: bytes, kind: type[_T], what: str, remedy: str) -> _T:
    if _is_too_deep(data):
        raise RefusedError(f"{what} nests more than {MAX_DEPTH} deep; send less")
    try:
        return msgspec.json.decode(data, type=kind)
    except msgspec.ValidationError as error:
        raise RefusedError(f"{what} does not fit: {str(error)[:200]}; {remedy}") from None
    except (msgspec.DecodeError, UnicodeError):
        # Python's own encoder writes these, so its users meet them.
        word = next((found[1] for found in _STRING_OR_NON_NUMBER.finditer(data) if found[1]), b"").decode()
        fault = f"holds {word}, which is no number in JSON" if word else "is not JSON in UTF-8"
        raise RefusedError(f"{what} {fault}; {remedy}") from None
