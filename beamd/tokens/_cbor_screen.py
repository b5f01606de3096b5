"""Refuses the CBOR that the webauthn library cannot safely be given.

It decodes an authenticator's data and encodes it again, before it checks any signature. With the tags
for shared values, each few bytes would double the result.
"""

_MAX_ITEMS = 1024
_BYTES, _TEXT, _TAG, _SIMPLE = 2, 3, 6, 7
_LEAST = {24: 24, 25: 1 << 8, 26: 1 << 16, 27: 1 << 32}
_FLAGS, _FIXED, _AAGUID = 32, 37, 16
_HAS_CREDENTIAL = 0x40


def screen_cbor(data: bytes) -> None:
    """Raises ValueError unless it is as CTAP2 writes it: no tags, floats, open lengths or padded numbers.
    Encoded again it is then as long as before, so the library finds the next item where we did."""
    at = 0
    for _ in range(_MAX_ITEMS):
        if at >= len(data):
            return
        kind, number, at = data[at] >> 5, data[at] & 31, at + 1
        if kind == _TAG or number > (23 if kind == _SIMPLE else 27):
            raise ValueError("its CBOR holds what no authenticator writes")
        if least := _LEAST.get(number):
            size = 1 << number - 24
            number, at = int.from_bytes(data[at : at + size]), at + size
            if number < least:
                raise ValueError("its CBOR is not in the shortest form")
        at += number if kind in (_BYTES, _TEXT) else 0
    raise ValueError(f"its CBOR has over {_MAX_ITEMS} items")


def screen_authenticator_data(data: bytes) -> None:
    start = _FIXED
    if len(data) > _FLAGS and data[_FLAGS] & _HAS_CREDENTIAL:
        start += _AAGUID + 2 + int.from_bytes(data[start + _AAGUID : start + _AAGUID + 2])
    screen_cbor(data[start:])
