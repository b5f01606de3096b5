"""Bounded traffic between test hosts."""

import contextlib
import errno
import hashlib
import random
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from tests.lab.hosts import wait_for


@contextlib.contextmanager
def connected(client, server, address, port=0, source=None, seconds=20):
    """The two ends of a TCP connection from `client` to `address` on `server`."""
    with server.socket(address) as listener, client.socket(address, seconds=seconds) as near:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((address, port))
        if source:
            near.bind((source, 0))
        listener.listen()
        near.connect(listener.getsockname()[:2])
        with listener.accept()[0] as far:
            far.settimeout(20)
            yield near, far


def connects(client, server, address, port, source=None):
    """Whether the network lets `client` through to a port that is listening."""
    try:
        with connected(client, server, address, port, source, seconds=2):
            return True
    except TimeoutError:
        return False
    except OSError as error:
        if error.errno not in (errno.EHOSTUNREACH, errno.ENETUNREACH, errno.EACCES):
            raise
        return False


@contextlib.contextmanager
def one_way_stream(client, server, address, port):
    """`client` asks once, and from then on only `server` sends. Yields a test of whether that arrives."""
    with (
        client.socket(address, socket.SOCK_DGRAM, 0.5) as near,
        server.socket(address, socket.SOCK_DGRAM, 5) as far,
    ):
        far.bind((address, port))
        near.sendto(b"?", (address, port))
        listener = far.recvfrom(1)[1]

        def is_flowing():
            with contextlib.suppress(TimeoutError, PermissionError):
                far.sendto(b"!", listener)
                return near.recv(1) == b"!"
            return False

        wait_for(is_flowing)
        yield is_flowing


def seen_from(client, server, address):
    """The source address that `server` sees."""
    with connected(client, server, address) as (_, far):
        return far.getpeername()[0]


def send_intact(sender, receiver, mebibytes, halfway=lambda: None):
    """Send a file that never repeats over a connection, and compare digests."""
    sent, received = hashlib.sha256(), hashlib.sha256()

    def receive():
        left = mebibytes << 20
        while left and (data := receiver.recv(min(left, 1 << 20))):
            received.update(data)
            left -= len(data)

    with ThreadPoolExecutor(1) as pool:
        receiving = pool.submit(receive)
        for number in range(mebibytes):
            block = random.Random(number).randbytes(1 << 20)
            sent.update(block)
            sender.sendall(block)
            if number == mebibytes // 2:
                halfway()
        receiving.result()
    assert received.digest() == sent.digest()


def exchange_files(client, server, address, mebibytes=8):
    with connected(client, server, address) as (near, far):
        send_intact(near, far, mebibytes)
        send_intact(far, near, mebibytes)


@contextlib.contextmanager
def without_loss(client, server, address):
    """Numbered datagrams are echoed every 2 ms while the body runs. Each must come back."""
    stop = threading.Event()
    with (
        client.socket(address, socket.SOCK_DGRAM, 3) as near,
        server.socket(address, socket.SOCK_DGRAM, 3) as far,
    ):
        far.bind((address, 0))
        near.connect(far.getsockname()[:2])

        def echo():
            for number in range(30_000):
                near.send(b"%d" % number)
                far.sendto(*far.recvfrom(64))
                assert near.recv(64) == b"%d" % number
                if stop.is_set():
                    break
                time.sleep(0.002)
            return number

        with ThreadPoolExecutor(1) as pool:
            echoing = pool.submit(echo)
            try:
                yield
            finally:
                stop.set()
            assert echoing.result() > 10


class Transfer:
    """Numbered blocks flow over a connection for as long as the body runs. All must arrive, in order."""

    MARK = b"plain words that no relay may see"

    def __init__(self, sender, receiver):
        self._sender, self._receiver, self._stop = sender, receiver, threading.Event()
        self._pool, self.arrivals = ThreadPoolExecutor(2), [time.monotonic()]
        for end in (sender, receiver):
            end.settimeout(60)

    def _block(self, number):
        return (self.MARK + b"%015d" % number) * 400

    def _send(self):
        for number in range(60_000):
            if self._stop.wait(0.01):
                break
            self._sender.sendall(self._block(number))
        self._sender.shutdown(socket.SHUT_WR)
        return number

    def _receive(self):
        with self._receiver.makefile("rb") as blocks:
            while block := blocks.read(len(self._block(0))):
                assert block == self._block(len(self.arrivals) - 1)
                self.arrivals.append(time.monotonic())
        return len(self.arrivals) - 1

    def __enter__(self):
        self._ends = self._pool.submit(self._send), self._pool.submit(self._receive)
        return self

    def __exit__(self, failure, *_):
        self._stop.set()
        for end in (self._sender, self._receiver) if failure else ():
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)
        self._pool.shutdown()
        assert failure or self._ends[0].result() == self._ends[1].result() > 0

    def wait_until_flowing(self, seconds=30):
        count = len(self.arrivals)
        wait_for(
            lambda: self._ends[1].done() or len(self.arrivals) > count + 20, seconds, "the transfer to move"
        )
        assert not self._ends[1].done(), self._ends[1].result()


class Eavesdropper:
    """Counts the bytes on every interface of a host, and the packets that hold `words`."""

    def __init__(self, host, words):
        self.bytes = self.sightings = 0
        self._words, self._stop, self._thread = (
            words,
            threading.Event(),
            threading.Thread(target=self._listen),
        )
        with host.entered():
            self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(3))  # ETH_P_ALL
        self._socket.setsockopt(socket.SOL_SOCKET, 33, 64 << 20)  # SO_RCVBUFFORCE
        self._socket.settimeout(0.2)

    def _listen(self):
        while not self._stop.is_set():
            with contextlib.suppress(TimeoutError):
                self.bytes += len(packet := self._socket.recv(1 << 17))
                self.sightings += self._words in packet

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()
        self._socket.close()


class Pulse:
    """A numbered datagram leaves every 20 ms, whatever became of the last. `arrivals` are Unix times."""

    def __init__(self, sender, receiver, address):
        self.sent, self.arrivals, self._numbers = 0, [], set()
        self._near, self._far = (host.socket(address, socket.SOCK_DGRAM, 0.2) for host in (sender, receiver))
        self._far.bind((address, 0))
        self._far.setsockopt(socket.SOL_SOCKET, 35, 1)  # SO_TIMESTAMPNS
        self._hush, self._stop = threading.Event(), threading.Event()
        self._threads = [threading.Thread(target=each) for each in (self._send, self._receive)]

    def _send(self):
        while self.sent < 30_000 and not self._hush.wait(0.02):
            with contextlib.suppress(OSError):
                self._near.sendto(b"%d" % self.sent, self._far.getsockname()[:2])
            self.sent += 1

    def _receive(self):
        while not self._stop.is_set():
            with contextlib.suppress(TimeoutError):
                number, [(_, _, stamp)], *_ = self._far.recvmsg(64, 64)
                seconds, nanoseconds = struct.unpack("ll", stamp)
                self._numbers.add(int(number))
                self.arrivals.append(seconds + nanoseconds / 1e9)

    def __enter__(self):
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *_):
        self._hush.set()
        self._stop.set()
        for thread in self._threads:
            thread.join()
        self._near.close()
        self._far.close()

    def first_after(self, moment, seconds=10):
        return wait_for(
            lambda: next((at for at in self.arrivals if at > moment), None), seconds, "a datagram"
        )

    def lost(self):
        """Stops sending, and gives the numbers of those that never came."""
        self._hush.set()
        self._threads[0].join()
        with contextlib.suppress(AssertionError):
            wait_for(lambda: len(self._numbers) == self.sent, 2)
        return sorted(set(range(self.sent)) - self._numbers)
