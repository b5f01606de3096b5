"""IP and TCP packets built and checked independently of the C code."""

import hashlib
import struct
from ipaddress import ip_address

ACK, PSH, FIN, CWR = 0x10, 0x08, 0x01, 0x80
NEEDS_CHECKSUM, GSO_TCP4, GSO_TCP6 = 1, 1, 4
VIRTIO = struct.Struct("=BBHHHH")
NO_OFFLOAD = bytes(VIRTIO.size)


def ones_sum(data):
    data += b"\0" * (len(data) % 2)
    total = int.from_bytes(data)
    return (total - 1) % 0xFFFF + 1 if total else 0


def checksum(data):
    return (0xFFFF - ones_sum(data)).to_bytes(2)


def ip(
    source, destination, payload=b"hello", protocol=253, *, id_=1, fragment=0x4000, ttl=64, tos=0, options=b""
):
    addresses = ip_address(source).packed + ip_address(destination).packed
    if len(addresses) == 32:
        return struct.pack(">IHBB", 6 << 28 | tos << 20, len(payload), protocol, ttl) + addresses + payload
    size = 20 + len(options)
    start = struct.pack(">BBHHHBB", 0x40 | size // 4, tos, size + len(payload), id_, fragment, ttl, protocol)
    return start + checksum(start + addresses + options) + addresses + options + payload


def pseudo_header(source, destination, size, protocol=6):
    return ip_address(source).packed + ip_address(destination).packed + struct.pack(">HH", protocol, size)


def tcp(
    source,
    destination,
    sequence,
    payload,
    *,
    flags=ACK,
    port=80,
    ack=7,
    window=512,
    tcp_options=b"",
    partial=False,
    **fields,
):
    """With `partial`, the checksum covers the pseudo-header alone, as in an offloaded packet."""
    offset = (20 + len(tcp_options)) // 4 << 4
    start = struct.pack(">HHIIBBH", 4000, port, sequence % 2**32, ack, offset, flags, window)
    rest = b"\0\0" + tcp_options + payload
    pseudo = pseudo_header(source, destination, len(start) + 2 + len(rest))
    field = ones_sum(pseudo).to_bytes(2) if partial else checksum(pseudo + start + rest)
    return ip(source, destination, start + field + rest, 6, **fields)


def tso_header(source, segment_size, tcp_options=b""):
    kind, tcp_at = (GSO_TCP6, 40) if ":" in source else (GSO_TCP4, 20)
    return VIRTIO.pack(NEEDS_CHECKSUM, kind, tcp_at + 20 + len(tcp_options), segment_size, tcp_at, 16)


def junk_initiation(public_key):
    """Its mac1 is right for that receiver, and nothing else is."""
    message, key = b"\1\0\0\0" + b"j" * 112, hashlib.blake2s(b"mac1----" + public_key).digest()
    return message + hashlib.blake2s(message, digest_size=16, key=key).digest() + bytes(16)
