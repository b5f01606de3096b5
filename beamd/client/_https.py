"""HTTPS to the box. No credential is sent until the pinned root key has vouched for the server."""

import contextlib
import os
import ssl
import time
from collections.abc import AsyncIterator, Iterator
from typing import Any

import httpcore
import msgspec
import trio

from beamd._errors import BeamError
from beamd.client._dialling import Dialler, UnreachableError
from beamd.wire._addresses import Address, join_host_port
from beamd.wire._base64 import encode_bytes
from beamd.wire._trust import NONCE_SIZE, TRUST_PATH, SignedTrust, Trust

_MAX_ANSWER = 64 << 20
_MAX_TRUST = 64 << 10
_EXCHANGE_SECONDS, _SPARE_SECONDS = 20, 2
_NO_CHECK_TIME = 0x200000  # OpenSSL's X509_V_FLAG_NO_CHECK_TIME
_BROKEN = (OSError, trio.BrokenResourceError, trio.TooSlowError, httpcore.ProtocolError)

Stream = trio.SSLStream[trio.SocketStream]


class _HttpStream(httpcore.AsyncNetworkStream):
    """Lends httpcore a connection of ours: its own would be neither marked in time nor pinned."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream

    async def read(self, max_bytes: int, timeout: float | None = None) -> bytes:  # noqa: ASYNC109
        return bytes(await self._stream.receive_some(max_bytes))

    async def write(self, buffer: bytes, timeout: float | None = None) -> None:  # noqa: ASYNC109
        await self._stream.send_all(buffer)

    async def aclose(self) -> None:
        """Its lender closes it."""

    def get_extra_info(self, info: str) -> Any:
        return None


def _cause(error: BaseException) -> str:
    if isinstance(refusal := error.__cause__, ssl.SSLCertVerificationError):
        return f"its certificate is not one that the box vouches for: {refusal.verify_message}"
    if isinstance(error, trio.BrokenResourceError):
        return (
            "it does not speak TLS"
            if isinstance(refusal, ssl.SSLError) and "VERSION" in str(refusal)
            else "the connection broke"
        )
    return error.strerror or "no answer" if isinstance(error, OSError) else "no proper answer"


def _unverified() -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    return context


def _pinned(certificate: str) -> ssl.SSLContext:
    """It accepts that one certificate, under any name and whatever this machine's clock says."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    context.verify_flags = ssl.VerifyFlags(ssl.VERIFY_X509_PARTIAL_CHAIN | _NO_CHECK_TIME)
    context.load_verify_locations(cadata=certificate)
    return context


def _steady_time() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Https:
    def __init__(self, host: str, port: int, root_key: bytes) -> None:
        self.dialler, self.authority = Dialler(host, port), join_host_port(host, port)
        self.clock_lead = 0.0
        """By how much this machine's clock is ahead of the box's."""
        self.root_key, self._box_lead = root_key, time.time() - _steady_time()
        self._trusted: tuple[Address, ssl.SSLContext, str] | None = None
        self._spare: Stream | None = None
        self._spare_until, self._bursts = 0.0, 0

    @contextlib.contextmanager
    def burst(self) -> Iterator[None]:
        """Calls that follow each other in this block share a connection. After a restart, handshakes are
        most of the box's work. Elsewhere each call has its own, so that none meets a dead one."""
        self._bursts += 1
        try:
            yield
        finally:
            self._bursts -= 1
            self._keep(None)

    def _keep(self, stream: Stream | None) -> None:
        if self._spare:
            self._spare.transport_stream.socket.close()
        self._spare, self._spare_until = stream, trio.current_time() + _SPARE_SECONDS

    def box_time(self) -> float:
        """Unix time as the box has it, however this machine's clock has been set since they met."""
        return _steady_time() + self._box_lead

    def _unreachable(self, cause: str) -> UnreachableError:
        self._trusted = None
        return UnreachableError(
            f"cannot reach the box at {self.authority}: {cause}; "
            f"check that it runs, and that TCP port {self.dialler.port} leads to it"
        )

    async def _secure(self, address: Address, context: ssl.SSLContext, name: str) -> Stream:
        plain = await self.dialler.connect(address)
        try:
            stream = trio.SSLStream(plain, context, server_hostname=name, https_compatible=True)
            with trio.fail_after(_EXCHANGE_SECONDS / 2):
                await stream.do_handshake()
        except BaseException:
            plain.socket.close()
            raise
        return stream

    async def _exchange(
        self,
        stream: Stream,
        method: str,
        target: str,
        headers: dict[str, str],
        body: bytes | None,
        limit: int,
    ) -> tuple[int, bytes, bool]:
        """Also whether the connection can take another request. If not, it is closed."""
        url = httpcore.URL(scheme="https", host=self.dialler.host, port=self.dialler.port, target=target)
        connection = httpcore.AsyncHTTP11Connection(url.origin, _HttpStream(stream))
        answer, is_open = bytearray(), False
        try:
            with trio.fail_after(_EXCHANGE_SECONDS):
                async with connection.stream(
                    method, url, headers=[("Host", self.authority), *headers.items()], content=body
                ) as response:
                    async for chunk in response.aiter_stream():
                        if len(answer) <= limit:  # past it, the answer is cut short and will not parse
                            answer += chunk
            is_open = self._bursts > 0 and connection.is_idle()
        finally:
            if not is_open:
                stream.transport_stream.socket.close()
        return response.status, bytes(answer), is_open

    async def _meet(self, address: Address) -> Stream:
        """A connection to the true box, once it has said what to trust."""
        nonce, host = os.urandom(NONCE_SIZE), self.dialler.host
        stream = await self._secure(address, _unverified(), host)
        served = stream.getpeercert(binary_form=True)
        target = f"{TRUST_PATH}?nonce={encode_bytes(nonce)}"
        status, answer, is_open = await self._exchange(stream, "GET", target, {}, None, _MAX_TRUST)
        with contextlib.ExitStack() as unproven:
            unproven.callback(stream.transport_stream.socket.close)
            try:
                trust: Trust = msgspec.json.decode(answer, type=SignedTrust).open(self.root_key, nonce)
            except (ValueError, RecursionError):
                raise OSError(0, f"it answers with status {status}, and not as a beamd box") from None
            self.clock_lead, self._box_lead = time.time() - trust.time, trust.time - _steady_time()
            # Anyone can pass a statement on. It counts only where a handshake has proved the key of the
            # certificate that it names, as even one that verifies no chain does.
            is_named = served == ssl.PEM_cert_to_DER_cert(trust.certificate)
            if trust.certified_host and not is_named:
                context = await trio.to_thread.run_sync(ssl.create_default_context)
                trusted = self._trusted = address, context, trust.certified_host
            else:
                trusted = self._trusted = address, _pinned(trust.certificate), host
            if is_named and is_open:
                unproven.pop_all()
                return stream
        return await self._secure(*trusted)

    async def open(self) -> Stream:
        """A connection to the true box."""
        if self._trusted and self._spare and trio.current_time() < self._spare_until:
            stream, self._spare = self._spare, None
            return stream
        if self._trusted:
            with contextlib.suppress(*_BROKEN):
                return await self._secure(*self._trusted)
        failure: BeamError = self._unreachable("its name does not resolve")
        addresses: AsyncIterator[Address] = self.dialler.addresses()
        async with contextlib.aclosing(addresses):  # type: ignore[type-var]
            async for address in addresses:
                try:
                    stream = await self._meet(address)
                except _BROKEN as error:
                    failure = self._unreachable(_cause(error))
                except BeamError as error:
                    failure = UnreachableError(str(error))
                else:
                    self.dialler.address = address
                    return stream
        raise failure

    def meet_again(self) -> None:
        """Have the next connection ask anew what to trust, and for the box's time."""
        self._trusted = None

    async def request(
        self, method: str, target: str, headers: dict[str, str], body: bytes | None
    ) -> tuple[int, bytes]:
        try:
            stream = await self.open()
            status, answer, is_open = await self._exchange(stream, method, target, headers, body, _MAX_ANSWER)
        except _BROKEN as error:
            raise self._unreachable(_cause(error)) from None
        if is_open:
            self._keep(stream)
        return status, answer

    async def meet(self) -> None:
        """Learn what to trust, and the box's time. Call it in a burst, which closes the connection."""
        self._keep(await self.open())
