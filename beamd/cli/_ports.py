"""beam expose and forward."""

import logging
import signal
import socket
from collections.abc import Awaitable, Callable
from ipaddress import ip_address

import click

from beamd._errors import BeamError, ungrouped
from beamd._log import start_logging
from beamd.client._state import read_membership, read_memory, state_directory
from beamd.wire._addresses import join_host_port, parse_number, split_host_port
from beamd.wire._names import normalise_name


def _run_until_signalled(work: Callable[[], Awaitable[None]]) -> None:
    import trio

    async def main() -> None:
        with ungrouped(), trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(work)
                await anext(signals)
                nursery.cancel_scope.cancel()

    start_logging(logging.INFO)
    trio.run(main)


@click.command()
@click.argument("port", type=click.IntRange(1, 65535))
def expose(port: int) -> None:
    """Let members reach a TCP port of this machine's loopback, and stay in the foreground.

    It needs no tunnel and no root. Those whom the policy lets reach PORT here use `beam forward`.
    """
    from beamd.client import _exposing

    read_membership(directory := state_directory())
    _run_until_signalled(lambda: _exposing.expose(directory, port))


def _listen(typed: str) -> tuple[socket.socket, str]:
    try:
        host, port = split_host_port(typed) if ":" in typed else ("127.0.0.1", parse_number(typed, 65535))
        address = ip_address("127.0.0.1" if host == "localhost" else host)
    except ValueError:
        raise click.UsageError(
            f"{typed[:60]!r} is no LOCAL_PORT; give one such as 8080, or ADDRESS:8080"
        ) from None
    family = socket.AF_INET if address.version == 4 else socket.AF_INET6
    try:
        listener = socket.create_server((str(address), port), family=family, backlog=1024)
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise BeamError(
            f"cannot listen on {join_host_port(str(address), port)}: {cause}; choose another"
        ) from None
    return listener, join_host_port(str(address), listener.getsockname()[1])


@click.command()
@click.argument("target", metavar="NAME:PORT")
@click.argument("local_port")
@click.option(
    "--accept-key",
    metavar="FINGERPRINT",
    help="Pin this key, as `beam expose` prints it, in place of any other.",
)
def forward(target: str, local_port: str, accept_key: str | None) -> None:
    """Make a port that NAME has exposed a port of this machine, and stay in the foreground.

    It needs no tunnel and no root. It listens on 127.0.0.1, unless LOCAL_PORT is ADDRESS:PORT.
    """
    from beamd.client._forwarding import Forwarder

    try:
        name, port = split_host_port(target.strip())
    except ValueError:
        port = 0
    if not port:
        raise click.UsageError(f"{target[:80]!r} is not NAME:PORT; write it as nas:22")
    read_membership(directory := state_directory())
    place = memory.network.place if (memory := read_memory(directory)) else None
    name = normalise_name(name.lower().removesuffix(f".{place.domain}") if place else name, "device")
    listener, where = _listen(local_port.strip())
    with listener:
        forwarder = Forwarder(directory, f"{name}:{port}", accept_key and accept_key.strip().upper())
        _run_until_signalled(lambda: forwarder.run(listener, where))
