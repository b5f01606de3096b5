"""DNS on a tunnel's own addresses: our names are answered, and the rest forwarded."""

import contextlib
import functools
import logging
import math
import secrets
import socket
from collections import Counter

import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.rcode
import trio

from beamd.host._resolvers import read_nameservers
from beamd.host._streams import Connection, Reader, serve_connections
from beamd.naming._zones import Names
from beamd.wire._addresses import Address

_log = logging.getLogger(__name__)

_IP_FREEBIND = 15
_MAX_QUERY = 1232
_MAX_WAITING, _MAX_WAITING_PER_DEVICE = 256, 64
_UPSTREAM_SECONDS = 2


def _family(address: Address) -> socket.AddressFamily:
    return socket.AF_INET if address.version == 4 else socket.AF_INET6


def _bind(address: Address, kind: socket.SocketKind) -> socket.socket:
    bound = socket.socket(_family(address), kind)
    try:
        bound.setsockopt(socket.IPPROTO_IP, _IP_FREEBIND, 1)  # it outlives a loss of the interface
        if kind == socket.SOCK_STREAM:
            bound.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        bound.bind((str(address), 53))
        if kind == socket.SOCK_STREAM:
            bound.listen()
    except OSError:
        bound.close()
        raise
    return bound


def _framed(message: bytes) -> bytes:
    return len(message).to_bytes(2) + message


async def _read_framed(reader: Reader) -> bytes | None:
    size = await reader.exactly(2)
    return size and await reader.exactly(int.from_bytes(size))


def _failure(query: dns.message.Message, code: dns.rcode.Rcode) -> bytes:
    reply = dns.message.make_response(query, recursion_available=True)
    reply.set_rcode(code)
    del reply.question[1:]
    return reply.to_wire()


async def _ask(upstream: tuple[Address, int], request: bytes, kind: socket.SocketKind) -> bytes | None:
    """Our own random id and port guard the exchange, whatever id the device chose."""
    our_id = secrets.token_bytes(2)
    with trio.socket.socket(_family(upstream[0]), kind) as connection:
        await connection.connect((str(upstream[0]), upstream[1]))
        if kind == socket.SOCK_STREAM:
            stream = trio.SocketStream(connection)
            await stream.send_all(_framed(our_id + request[2:]))
            reply = await _read_framed(Reader(stream, 65535))
        else:
            await connection.send(our_id + request[2:])
            while not (reply := await connection.recv(65535)).startswith(our_id):
                pass
    return request[:2] + reply[2:] if reply else None


class Resolver:
    def __init__(self) -> None:
        self.names = Names()
        self.upstreams: tuple[tuple[Address, int], ...] = ()
        """Empty for the host's."""
        self.problem: str | None = None
        self._listening: dict[Address, trio.CancelScope] = {}
        self._waiting: Counter[str] = Counter()
        self._host_resolvers: list[tuple[Address, int]] = []
        self._host_resolvers_until = -math.inf

    def listen_on(self, addresses: list[Address], nursery: trio.Nursery) -> None:
        """A port that is taken is reported and tried again at the next call; tunnels work without it."""
        for address in self._listening.keys() - set(addresses):
            self._listening.pop(address).cancel()
        problem = None
        for address in (each for each in addresses if each not in self._listening):
            try:
                with contextlib.ExitStack() as bound:
                    udp = bound.enter_context(_bind(address, socket.SOCK_DGRAM))
                    tcp = bound.enter_context(_bind(address, socket.SOCK_STREAM))
                    bound.pop_all()
            except OSError as error:
                problem = problem or (
                    f"cannot serve DNS on {address}: {error.strerror}; "
                    "make the other resolver listen on its own addresses only, then reload beamd"
                )
                continue
            self._listening[address] = trio.CancelScope()
            nursery.start_soon(self._serve, udp, tcp, self._listening[address])
        if problem and problem != self.problem:
            _log.warning("%s", problem)
        self.problem = problem

    async def _serve(self, udp: socket.socket, tcp: socket.socket, scope: trio.CancelScope) -> None:
        with scope, tcp, trio.socket.from_stdlib_socket(udp) as datagrams:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(
                    functools.partial(
                        serve_connections, tcp, self._converse, at_once=64, seconds=15, per_address=8
                    )
                )
                while True:
                    with contextlib.suppress(OSError):
                        request, sender = await datagrams.recvfrom(_MAX_QUERY)
                        nursery.start_soon(self._reply_by_udp, datagrams, request, sender)

    async def _reply_by_udp(
        self, udp: trio.socket.SocketType, request: bytes, sender: tuple[str, int]
    ) -> None:
        try:
            if reply := await self._resolve(request, sender[0], socket.SOCK_DGRAM):
                with contextlib.suppress(OSError), trio.move_on_after(1):
                    await udp.sendto(reply, sender)
        except Exception:
            _log.exception("a DNS query failed")

    async def _converse(self, connection: Connection) -> None:
        stream = connection.stream
        reader, sender = Reader(stream, _MAX_QUERY), stream.socket.getpeername()[0]
        with contextlib.suppress(OverflowError):
            while request := await _read_framed(reader):
                if not (reply := await self._resolve(request, sender, socket.SOCK_STREAM)):
                    return
                await stream.send_all(_framed(reply))

    async def _resolve(self, request: bytes, sender: str, kind: socket.SocketKind) -> bytes | None:
        try:
            query = dns.message.from_wire(request)
        except dns.exception.DNSException:
            return None
        if query.flags & dns.flags.QR:
            return None
        if query.opcode() != dns.opcode.QUERY or len(query.question) != 1:
            return _failure(query, dns.rcode.NOTIMP)
        if reply := self.names.answer(query):
            return reply.to_wire()
        if self._waiting.total() >= _MAX_WAITING or self._waiting[sender] >= _MAX_WAITING_PER_DEVICE:
            return _failure(query, dns.rcode.SERVFAIL)
        self._waiting[sender] += 1
        try:
            return await self._forward(request, kind) or _failure(query, dns.rcode.SERVFAIL)
        finally:
            self._waiting -= Counter([sender])

    async def _forward(self, request: bytes, kind: socket.SocketKind) -> bytes | None:
        if not self.upstreams and trio.current_time() >= self._host_resolvers_until:
            self._host_resolvers = [(each, 53) for each in await trio.to_thread.run_sync(read_nameservers)]
            self._host_resolvers_until = trio.current_time() + 10
        for upstream in self.upstreams or self._host_resolvers:
            if upstream[0] not in self._listening or upstream[1] != 53:  # never ask ourselves
                with (
                    contextlib.suppress(OSError, trio.BrokenResourceError),
                    trio.move_on_after(_UPSTREAM_SECONDS),
                ):
                    if reply := await _ask(upstream, request, kind):
                        return reply
        return None
