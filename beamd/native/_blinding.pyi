"""OpenSSL's arithmetic for blind tokens, without the GIL. Bad input raises ValueError.

The P-256 functions take and give batches: items joined together, as many in each argument. A scalar has 32
bytes, a compressed point 33 and an expanded one 65. Points are taken expanded and given compressed.
"""

def expand(points: bytes, /) -> bytes:
    """From compressed to expanded. One that is not on the curve gives zeros."""

def map_to_curve(seeds: bytes, /) -> bytes:
    """From the 96 bytes of RFC 9380's expand_message to the expanded point."""

def multiply(scalars: bytes, points: bytes, /) -> bytes: ...
def multiply_base(scalars: bytes, /) -> bytes: ...
def difference(s: bytes, p: bytes, c: bytes, q: bytes, /) -> bytes:
    """s P - c Q"""

def respond(t: bytes, c: bytes, k: bytes, /) -> bytes:
    """t + c k"""

def invert(scalars: bytes, /) -> bytes: ...
def rsa_key(der: bytes, /) -> object: ...
def rsa_sign(key: object, messages: bytes, /) -> bytes:
    """The raw private operation on each, checked by the public one."""

def rsa_blind(modulus: bytes, exponent: int, message: bytes, factor: bytes, /) -> bytes: ...
def rsa_unblind(modulus: bytes, signature: bytes, factor: bytes, /) -> bytes: ...
