"""Bounded floods at the box, which a test host runs as `python -m tests.lab.floods KIND SECONDS`."""

import base64
import contextlib
import itertools
import socket
import ssl
import struct
import sys
import threading
import time
from pathlib import Path

from tests.engine.packets import junk_initiation
from tests.lab.network import BOX4

SOURCES = "100.65.0.0/16"
REQUEST = b"GET /healthz HTTP/1.1\r\nHost: box\r\n\r\n"
UDP_SEGMENT, IP_PKTINFO, TRAIN = 103, 8, 50


def handshakes(until, public_key, sources, rate):
    """Half have a right mac1, as from someone who knows the box's public key."""
    train = (junk_initiation(base64.b64decode(public_key)) + junk_initiation(bytes(32))) * (TRAIN // 2)
    began = time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as udp:
        udp.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 148)
        for number in itertools.takewhile(lambda _: time.monotonic() < until, itertools.count()):
            source = struct.pack("=i4s4x", 0, (100 << 24 | 65 << 16 | number % int(sources) + 1).to_bytes(4))
            udp.sendmsg([train], [(socket.IPPROTO_IP, IP_PKTINFO, source)], 0, (BOX4, 51820))
            time.sleep(max(0, began + number * TRAIN / int(rate) - time.monotonic()))


def requests(until):
    """It holds every one of the HTTPS port's places, and keeps 32 of them busy."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE

    def pester(number):
        while time.monotonic() < until:
            source = f"100.65.{number >> 7}.{(number & 127) + 1}", 0
            with (
                contextlib.suppress(OSError),
                context.wrap_socket(socket.create_connection((BOX4, 8443), 15, source)) as secured,
            ):
                while time.monotonic() < until and secured.send(REQUEST) and secured.recv(4096):
                    time.sleep(0 if number < 32 else 5)

    for number in range(600):
        threading.Thread(target=pester, args=[number], daemon=True).start()
    time.sleep(until - time.monotonic())


def flooder(network):
    """Returns a function that starts one."""
    client = network.client("flooder")
    client.host.run(f"ip route add local {SOURCES} dev lo")
    network.box.host.run(f"ip route add {SOURCES} via {client.outer}")
    env = {"PYTHONPATH": str(Path(__file__).parents[2])}
    return lambda *arguments: client.host.spawn(["python", "-m", "tests.lab.floods", *arguments], env)


if __name__ == "__main__":
    {"handshakes": handshakes, "requests": requests}[sys.argv[1]](
        time.monotonic() + int(sys.argv[2]), *sys.argv[3:]
    )
