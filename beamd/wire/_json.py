"""JSON from strangers, with a bound on its depth and the cause of each refusal."""

import re
from itertools import islice
from typing import TypeVar

import msgspec

from beamd._errors import RefusedError

_T = TypeVar("_T")

MAX_DEPTH = 16
_MAX_PARTS = 65536
_STRING = rb'"(?:[^"\\]|\\.)*+"?'
_STRING_OR_BRACKET = re.compile(_STRING + rb"|([\[{])|([\]}])", re.S)
_STRING_OR_NON_NUMBER = re.compile(_STRING + rb"|\b(NaN|Infinity)\b", re.S)


def _excess(data: bytes) -> str | None:
    depth, is_flat = 0, data.count(b"[") + data.count(b"{") <= MAX_DEPTH
    for count, found in enumerate(() if is_flat else _STRING_OR_BRACKET.finditer(data)):
        if (depth := depth + bool(found[1]) - bool(found[2])) > MAX_DEPTH:
            return f"nests more than {MAX_DEPTH} deep"
        if count >= _MAX_PARTS:  # this loop holds up every other request
            return f"has more than {_MAX_PARTS} strings and brackets"
        if depth <= 0:  # the value has ended, and the parser refuses anything after it
            break
    return None


def decode_json(data: bytes, kind: type[_T], what: str, remedy: str) -> _T:
    if excess := _excess(data):
        raise RefusedError(f"{what} {excess}; send less")
    try:
        return msgspec.json.decode(data, type=kind)
    except msgspec.ValidationError as error:
        raise RefusedError(f"{what} does not fit: {str(error)[:200]}; {remedy}") from None
    except (msgspec.DecodeError, UnicodeError):
        # Python's own encoder writes these, so its users meet them.
        word = next(
            (found[1] for found in islice(_STRING_OR_NON_NUMBER.finditer(data), _MAX_PARTS) if found[1]), b""
        ).decode()
        fault = f"holds {word}, which is no number in JSON" if word else "is not JSON in UTF-8"
        raise RefusedError(f"{what} {fault}; {remedy}") from None
