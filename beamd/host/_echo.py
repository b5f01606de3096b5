"""One ICMP echo."""

import contextlib
import os
import socket
import struct
import time


def _checksum(data: bytes) -> bytes:
    return (0xFFFF - int.from_bytes(data) % 0xFFFF).to_bytes(2)


def round_trip_to(address: str, patience: float) -> float | None:
    """Blocks. None if no answer comes, or a refusal."""
    try:
        icmp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM, socket.IPPROTO_ICMP)
    except PermissionError:  # even root needs net.ipv4.ping_group_range for that kind
        icmp = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
    token = os.urandom(16)
    body = struct.pack(">HH", os.getpid() & 0xFFFF, 1) + token
    with icmp, contextlib.suppress(OSError):
        icmp.connect((address, 0))
        began = time.monotonic()
        icmp.send(b"\x08\0" + _checksum(b"\x08\0" + body) + body)
        while (left := began + patience - time.monotonic()) > 0:
            icmp.settimeout(left)
            reply = icmp.recv(2048)
            if reply.endswith(token) and reply[-len(body) - 4] == 0:
                return time.monotonic() - began
    return None
