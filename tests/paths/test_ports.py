"""`beam expose` and `beam forward`, run by a user who is not root, on machines with no tunnel."""

import contextlib
import json
import os
import re
import signal
import socket
import struct
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio
import trio.testing

from beamd import sbrp
from beamd.client._streams import Streams
from tests.lab.api import PLAIN, Api, User, b64, unb64
from tests.lab.hosts import wait_for
from tests.lab.network import BOX4, one_line_failure
from tests.lab.sbrp import ticket
from tests.lab.traffic import Transfer, connected, send_intact

BEAM = "setpriv --reuid=65534 --regid=65534 --clear-groups beam"
EXPOSED, LOCAL = ("127.0.0.1", 8000), ("127.0.0.1", 9000)
FORWARD = "forward nas:8000 9000"
OUTPUT = "type filter hook output priority 0"
OPEN = '[[allow]]\nsource = "*"\ndestination = "nas"\nports = %d\n'


class Ports:
    """A service on nas, exposed there and forwarded on laptop."""

    def __init__(self, network):
        self.laptop, self.nas = network.client("laptop").host, network.client("nas").host
        self.link = network.box.run("invite create --uses 3").strip()
        for host in (self.laptop, self.nas):
            host.env["BEAM_STATE_DIR"] = "/run/home/beam"
            host.run("install -d -o 65534 /run/home")
            self.join(host)
        self.service = self.nas.socket(EXPOSED[0])
        self.service.bind(EXPOSED)
        self.service.listen(128)
        self.expose()
        self.forward()

    def join(self, host):
        host.run(f"{BEAM} join {self.link} --name {host.name}")

    def expose(self):
        self.exposer = self.nas.spawn(f"{BEAM} expose 8000")
        self.fingerprint = self.exposer.wait_until(lambda: re.search(r"key (\S+)\n", self.exposer.log))[1]

    def forward(self, options=""):
        self.forwarder = self.laptop.spawn(f"{BEAM} {FORWARD} {options}")
        self.forwarder.wait_until(lambda: "forwarding 127.0.0.1:9000 to nas:8000" in self.forwarder.log)

    def refusal(self, arguments=FORWARD):
        return one_line_failure(self.laptop.attempt(f"{BEAM} {arguments}", seconds=15))

    def dial(self):
        (near := self.laptop.socket(LOCAL[0])).connect(LOCAL)
        return near

    @contextlib.contextmanager
    def connected(self):
        with self.dial() as near, self.service.accept()[0] as far:
            far.settimeout(20)
            send_and_check(near, far, b"there")
            send_and_check(far, near, b"back")
            yield near, far

    def assert_refused(self):
        with pytest.raises(ConnectionResetError), self.dial() as near:
            near.recv(1)


def send_and_check(sender, receiver, message):
    sender.sendall(message)
    assert receiver.recv(len(message)) == message


def abort(end):
    end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    end.close()


def read_to_end(end):
    return b"".join(iter(lambda: end.recv(1 << 20), b""))


def assert_reset(*ends):
    for end in ends:
        with pytest.raises(ConnectionResetError):
            read_to_end(end)


@pytest.fixture
def ports(network, box):
    with (ports := Ports(network)).service:
        yield ports


def test_streams_are_whole_independent_and_close_by_halves(ports):
    for host in (ports.laptop, ports.nas):
        assert sorted(link["ifname"] for link in json.loads(host.run("ip -json link"))) == ["eth0", "lo"]
    with ports.connected() as (near, far), ThreadPoolExecutor(1) as pool:
        download = pool.submit(send_intact, far, near, 24)
        send_intact(near, far, 24)
        download.result()

    for order in (1, -1):
        with ports.connected() as ends, ThreadPoolExecutor(1) as pool:
            asker, answerer = ends[::order]
            asker.sendall(b"question")
            asker.shutdown(socket.SHUT_WR)
            assert read_to_end(answerer) == b"question"
            reading = pool.submit(read_to_end, asker)
            answerer.sendall(answer := os.urandom(3 << 20))
            answerer.close()
            assert reading.result() == answer

    with ports.connected() as (stalled, pusher), contextlib.ExitStack() as stack:
        pusher.settimeout(0.5)
        block, pushed = os.urandom(1 << 16), bytearray()
        with contextlib.suppress(TimeoutError):
            while len(pushed) < 64 << 20:
                pushed += block[: pusher.send(block)]
        assert len(pushed) < 64 << 20
        pairs = [stack.enter_context(ports.connected()) for _ in range(100)]
        for number, (_, far) in enumerate(pairs):
            far.sendall(b"%03d" % number * 3000)
            far.close()
        for number, (near, _) in enumerate(pairs):
            assert read_to_end(near) == b"%03d" % number * 3000
        pusher.close()
        assert read_to_end(stalled) == pushed

    for order in (1, -1):
        with ports.connected() as ends:
            quitter, other = ends[::order]
            abort(quitter)
            assert_reset(other)

    ports.service.close()
    ports.assert_refused()
    wait_for(lambda: "nothing answers on its port 8000: Connection refused" in ports.forwarder.log)
    assert "nothing answers on local port 8000" in ports.exposer.log
    assert ports.exposer.log.count("laptop has connected") == 1
    assert ports.forwarder.stop() == ports.exposer.stop() == 0
    assert "run `beam expose` there" in ports.refusal()


def test_streams_survive_pauses_intact(ports, box):
    def cut():
        """What is sent into the blocked link is lost. The reset then tells the exposer, and not the box."""
        rule = "table ip cut { chain in { type filter hook input priority 0; tcp sport 8443 drop; }; }"
        ports.nas.run(["nft", rule])
        wait_for(
            lambda: re.search(r"^\d+ +[1-9]", box.host.run("ss -Htn state established sport 8443"), re.M)
        )
        [port] = re.findall(rf":(\d+) +{BOX4}:8443", ports.nas.run("ss -Htn state established"))
        reset = f"tcp sport {port} reject with tcp reset"
        ports.nas.run(["nft", f"add table ip reset{port} {{ chain out {{ {OUTPUT}; {reset}; }}; }}"])
        ports.nas.run("nft delete table ip cut")

    with ports.connected() as ends, ports.connected() as others, ports.connected() as idle:
        with Transfer(*ends) as up, Transfer(*others[::-1]) as down:
            for count in (2, 3):
                up.wait_until_flowing()
                cut()
                wait_for(lambda count=count: ports.exposer.log.count("exposing port") == count, 20)
                down.wait_until_flowing()
        send_and_check(*idle, b"still here")
    assert ports.exposer.log.count("laptop has connected") == 1


def test_whatever_dies_streams_are_reset_and_new_ones_work(ports, box):
    box.config.write_text("sbrp.grace_seconds = 1\n")
    box.run("reload")
    with ports.connected() as (near, far):
        ports.forwarder.stop(signal.SIGKILL)
        assert_reset(near, far)
    ports.forward()
    with ports.connected() as (near, far):
        ports.exposer.stop(signal.SIGKILL)
        assert_reset(near, far)
    ports.assert_refused()
    ports.expose()
    with ports.connected() as (near, far):
        older = ports.exposer
        ports.expose()
        assert_reset(near, far)
        assert older.wait(10) == 1
    with ports.connected() as (near, far):
        box.kill()
        assert_reset(near)
        box.start()
        assert_reset(far)
    with ports.connected() as (near, far):
        assert ports.exposer.stop() == 0
        assert_reset(near, far)
    assert "was reset" in ports.forwarder.log


def test_the_policy_pins_and_hellos_decide_who_gets_in(ports, box):
    with ports.connected() as (near, far):
        box.set_policy(OPEN % 8000)
        send_and_check(near, far, b"still allowed")
        box.set_policy(OPEN % 8001)
        assert_reset(near, far)
    ports.assert_refused()
    assert "the policy does not let" in ports.refusal("forward nas:8000 9001")
    assert "cannot listen on 127.0.0.1:9000" in ports.refusal()
    assert "no device has that name" in ports.refusal("forward nobody:8000 9001")
    box.set_policy(OPEN % 8000)
    with ports.connected():
        pass

    visitor = Api(box).device("visitor", ports.link)
    key = unb64(visitor.call("GET", "/v1/daemons/nas:8000").data["public_key"])
    assert sbrp.fingerprint(key) == ports.fingerprint

    def hello(user, transcript_hash):
        signature = b64(user.key.sign(b"beamd.visitor.v1\0" + transcript_hash))
        return json.dumps({"wavry_id": user.id, "signature": signature}).encode()

    async def answer_to(make):
        url = "ws://{}:{}".format(*PLAIN)
        async with sbrp.connect(url, ticket(visitor, "nas:8000"), "nas:8000", identity_key=key) as session:
            await session.send(bytes(16) + make(session.transcript_hash))
            if refusal := json.loads((await session.receive())[16:])["refusal"]:
                with pytest.raises(sbrp.SbrpError, match="session_expired"):
                    await session.receive()
            return refusal

    with box.host.entered():
        assert trio.run(answer_to, lambda own: hello(visitor, own)) is None
        assert "no hello" in trio.run(answer_to, lambda own: b"\1\0\0\0\1")
        assert "does not verify" in trio.run(answer_to, lambda own: hello(visitor, bytes(32)))
        assert "policy" in trio.run(answer_to, lambda own: hello(User(None), own))

    old = ports.fingerprint
    assert ports.forwarder.stop() == 0
    box.run("device remove nas")
    assert ports.exposer.wait(10) == 1
    ports.nas.run(f"{BEAM} leave --force")
    ports.link = box.run("invite create --name nas").strip()
    ports.join(ports.nas)
    ports.expose()
    assert f"from {old} to {ports.fingerprint}" in ports.refusal()
    assert "not the one given" in ports.refusal(f"{FORWARD} --accept-key {old}")
    ports.forward(f"--accept-key {ports.fingerprint.lower()}")
    assert ports.forwarder.stop() == 0
    ports.forward()
    with ports.connected():
        pass


def test_a_reset_that_a_write_meets_first_is_not_passed_on_as_an_end(lab):
    """The kernel reports a reset once, and a read after that finds an end of file."""
    host, opening, reset = lab.host("alone"), 1, 5

    async def kinds_sent(ours, program):
        kinds = []

        class Channel:
            async def send(self, message):
                await trio.lowlevel.checkpoint()
                kinds.append(message[0])

            async def receive(self):
                if program.fileno() < 0:
                    await trio.sleep_forever()
                await trio.testing.wait_all_tasks_blocked()
                abort(program)
                return b"\2\0\0\0\1data"

        async with trio.open_nursery() as nursery:
            nursery.start_soon((streams := Streams(Channel())).run)
            await streams.carry(trio.SocketStream(trio.socket.from_stdlib_socket(ours)))
            nursery.cancel_scope.cancel()
        return kinds

    for _ in range(60):  # Trio runs the reader and the writer in either order
        with connected(host, host, "127.0.0.1") as ends:
            assert trio.run(kinds_sent, *ends) == [opening, reset]
