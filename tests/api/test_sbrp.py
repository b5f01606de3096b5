"""The SBRP relay and its control plane in a running box."""

import os
import re
import signal
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h2.connection
import jwt
import pytest
import trio
from wsproto.events import BytesMessage, CloseConnection, TextMessage

from beamd import sbrp
from tests.lab.api import PLAIN, b64, unb64
from tests.lab.clocks import Steppable
from tests.lab.hosts import wait_for
from tests.lab.network import BOX4
from tests.lab.sbrp import (
    ACCEPT,
    CLOSE,
    CONTROL,
    CREATE,
    DATA,
    INIT,
    PING,
    READY,
    RENEW,
    SIGNAL,
    Peer,
    Registration,
    claims_of,
    control,
    frame,
    output,
    ticket,
    visit,
)

ONLY_22 = '[[allow]]\nsource = "laptop"\ndestination = "nas"\nports = 22\n'


def devices(api):
    """Two devices, and a daemon of the second."""
    invite = api.invite("--uses 2")
    laptop, nas = api.device("laptop", invite), api.device("nas", invite)
    return laptop, nas, Registration(nas, port=22)


def configure(api, line):
    api.box.config.write_text(f'limits.exempt = ["127.0.0.1"]\n{line}\n')
    api.box.run("reload")


def failure(answer):
    assert answer.body["error"]["message"]
    return answer.status, answer.body["error"]["data"]["code"]


def test_the_registry_and_the_calls_that_give_tokens(api):
    laptop, nas, ssh = devices(api)
    notes = Registration(nas, name="notes")
    assert (ssh.id, notes.id) == ("nas:22", "nas:notes")
    shown = {name: value for name, value in ssh.answer.items() if name != "api_key"}
    assert (shown["public_key"], shown["online"]) == (ssh.key, False)
    assert laptop.call("GET", "/v1/daemons/nas:22").data == shown
    assert [each["daemon_id"] for each in nas.call("GET", "/v1/daemons").data["daemons"]] == [
        ssh.id,
        notes.id,
    ]
    assert laptop.call("GET", "/v1/daemons").data == {"daemons": []}
    for wrong in (
        {},
        {"port": 0},
        {"port": 1, "name": "a"},
        {"name": "tunnel"},
        {"name": "22"},
        {"port": 1, "public_key": "short"},
        {"port": 1, "public_key": nas.id},
    ):
        assert nas.call("POST", "/v1/daemons", {"public_key": ssh.key} | wrong).status == 400, wrong
    assert api.get("/v1/daemons").status == 401
    assert laptop.call("DELETE", "/v1/daemons/nas:22").status == 404

    keys = jwt.PyJWKSet.from_dict(api.get("/.well-known/jwks.json").body)

    def verified(token):
        key = keys[jwt.get_unverified_header(token)["kid"]].key
        return jwt.decode(token, key, ["EdDSA"], audience="sideband-relay", issuer=f"https://{BOX4}:8443")

    given = output(laptop.call("POST", CREATE, {"json": {"daemonId": ssh.id}}))
    assert given["relayUrl"] == f"wss://{BOX4}:8443/relay"
    client, daemon = verified(given["token"]), verified(ssh.token())
    assert [client[name] for name in ("role", "did", "sub")] == ["client", ssh.id, laptop.id]
    assert [daemon[name] for name in ("role", "did", "sub")] == ["daemon", ssh.id, ssh.id]
    assert (client["scp"], daemon.get("scp", [])) == (["session:create"], [])
    assert verified(ssh.token({"resume": True}))["scp"] == ["session:resume"]
    assert claims_of(ticket(laptop, ssh.id))["sid"] != client["sid"]

    def ask(daemon_id, token=laptop.token):
        return failure(api.post(CREATE, {"json": {"daemonId": daemon_id}}, token))

    assert ask("nas:23") == ask("nobody:22") == (404, "NOT_FOUND")
    assert ask("") == (400, "BAD_REQUEST")
    assert ask(ssh.id, None) == ask(ssh.id, ssh.api_key) == (401, "UNAUTHORIZED")
    assert failure(api.post(RENEW, {"json": None}, "wrong")) == (401, "UNAUTHORIZED")

    api.box.set_policy(ONLY_22)
    assert ask("nas:23") == ask(notes.id) == ask("nas:022x") == (403, "FORBIDDEN")
    assert laptop.call("GET", f"/v1/daemons/{notes.id}").status == 403
    assert nas.call("GET", f"/v1/daemons/{ssh.id}/visitors/{laptop.id}").data == {"name": "laptop"}
    assert nas.call("GET", f"/v1/daemons/{notes.id}/visitors/{laptop.id}").status == 403
    assert laptop.call("GET", f"/v1/daemons/{ssh.id}/visitors/{laptop.id}").status == 404

    configure(api, "sbrp.daemons_per_device = 2\nsbrp.clients_per_daemon = 1")
    assert nas.call("POST", "/v1/daemons", {"public_key": ssh.key, "port": 80}).status == 403
    with ssh.connect(), visit(laptop, ssh.id) as first, visit(nas, ssh.id) as second:
        assert (first.status, second.status) == (101, 429)
        assert laptop.call("GET", "/v1/daemons/nas:22").data["online"]


def test_upgrades_and_frames(api):
    laptop, _, ssh = devices(api)
    tokens = [ticket(laptop, ssh.id), ssh.token()]
    early = Peer(api, tokens[0])
    assert early.rest() == [control("daemon_offline", early.sid)]
    head, _, signature = tokens[0].split(".")
    for wrong in ("", "a.b.c", laptop.token, ssh.api_key, f"{head}.{tokens[1].split('.')[1]}.{signature}"):
        with Peer(api, wrong, way="query") as refused:
            assert refused.status == 401

    with Peer(api, tokens[1], "/", "query") as daemon:
        for path, way in ((path, way) for path in ("/", "/relay") for way in ("query", "bearer", "bare")):
            tokens.append(ticket(laptop, ssh.id))
            with Peer(api, tokens[-1], path, way) as client, Peer(api, tokens[-1], path, way) as twin:
                assert (client.status, twin.status) == (101, 409)
                for sender, receiver, kind in ((client, daemon, INIT), (daemon, client, ACCEPT)):
                    sent = [frame(kind, client.sid, b"odd"), frame(DATA, client.sid, os.urandom(65536))]
                    sender.send(sent[0], BytesMessage(sent[1][:5], message_finished=False), sent[1][5:])
                    assert sender.news() == []
                    assert receiver.news() == sent
            assert daemon.receive() == control("session_ended", client.sid)

        for make, code, has_sid in (
            (lambda sid: b"", "malformed_frame", False),
            (lambda sid: TextMessage(frame(PING).decode()), "malformed_frame", False),
            (lambda sid: frame(DATA, sid) + b"x", "malformed_frame", False),
            (lambda sid: frame(0x7F, 0, bytes(65537)), "payload_too_large", False),
            (lambda sid: frame(DATA, sid, bytes(1_000_000)), "payload_too_large", False),
            (lambda sid: frame(0x7F), "invalid_frame_type", False),
            (lambda sid: frame(SIGNAL, 0, READY), "invalid_session_id", False),
            (lambda sid: frame(SIGNAL, sid, READY), "disallowed_sender", True),
        ):
            client = visit(laptop, ssh.id)
            client.send(make(client.sid), frame(DATA, client.sid, b"too late"))
            assert client.rest() == [control(code, client.sid * has_sid)]
            assert daemon.news() == [control("session_ended", client.sid)]

        with visit(laptop, ssh.id) as client:
            client.socket.sendall(b"\x82\xff" + (1 << 30).to_bytes(8) + bytes(4))
            with pytest.raises(ConnectionError):
                client.socket.sendall(bytes(32 << 20))
        assert daemon.receive() == control("session_ended", client.sid)

        with visit(laptop, ssh.id) as client:
            last = [frame(DATA, client.sid, os.urandom(5000)) for _ in range(40)]
            client.send(*last, CloseConnection(1000))
            assert [daemon.receive() for _ in range(41)] == [*last, control("session_ended", client.sid)]
        client = visit(laptop, ssh.id)
        last = [frame(DATA, client.sid, os.urandom(5000)) for _ in range(40)]
        daemon.send(*last, frame(SIGNAL, client.sid, CLOSE), CloseConnection(1000))
        assert client.rest() == [*last, control("session_expired", client.sid)]
    for secret in (ssh.api_key, *(token.split(".")[2] for token in tokens)):
        assert secret not in api.box.process.log


def test_pauses_rates_and_slow_readers(api):
    laptop, _, ssh = devices(api)
    older, client = ssh.connect(), visit(laptop, ssh.id)
    sid, hello = client.sid, frame(DATA, client.sid, b"hello")
    with ssh.connect(resume=True) as daemon, client:
        assert older.rest() == [control("forbidden")]
        client.send(frame(DATA, sid, b"discarded"))
        assert client.news() == [control("session_paused", sid), control("session_pending", sid)]
        daemon.send(frame(SIGNAL, sid, READY), hello)
        assert daemon.news() == []
        assert client.news() == [control("session_resumed", sid), hello]

        slow = visit(laptop, ssh.id)
        slow.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        block = frame(DATA, slow.sid, bytes(65536))
        daemon.send(*[block] * 150, hello)
        assert (client.receive(), daemon.news()) == (hello, [control("session_ended", slow.sid)])
        *delivered, last = slow.rest()
        assert (set(delivered), last) == ({block}, control("backpressure"))

        flood = [frame(DATA, sid, bytes([number]) * 65536) for number in range(256)]
        with ThreadPoolExecutor(1) as pool:
            sending = pool.submit(client.send, *flood)
            with pytest.raises(TimeoutError):
                sending.result(1.5)
            assert all(daemon.receive() == message for message in flood)
            sending.result()

        configure(api, "sbrp.messages_per_second = 20\nsbrp.grace_seconds = 1")
        hasty = visit(laptop, ssh.id)
        hasty.send(*(sent := [frame(DATA, hasty.sid, bytes([number])) for number in range(30)]))
        assert (hasty.news(), daemon.news()) == ([control("rate_limited")], sent)
    assert hasty.rest() == [control("session_paused", hasty.sid), control("session_expired", hasty.sid)]


def test_what_ends_open_sessions_and_unused_tokens(api):
    laptop, nas, ssh = devices(api)
    web = Registration(nas, port=80)
    with ssh.connect() as daemon, web.connect() as web_daemon, visit(laptop, ssh.id) as kept:
        cut, unused = visit(laptop, web.id), ticket(laptop, web.id)
        api.box.set_policy(ONLY_22)
        assert cut.rest() == [control("session_expired", cut.sid)]
        assert web_daemon.news() == [control("session_ended", cut.sid)]
        assert Peer(api, unused).rest() == [control("forbidden")]
        assert kept.news() == daemon.news() == []

        own, unused = visit(nas, web.id), ticket(nas, web.id)
        assert nas.call("DELETE", f"/v1/daemons/{web.id}").data == {}
        assert own.rest() == [control("session_expired", own.sid)]
        assert web_daemon.rest() == [control("session_ended", own.sid), control("forbidden")]
        late = Peer(api, unused)
        assert late.rest() == [control("daemon_not_found", late.sid)]

        unused, old_key, ssh = ssh.token(), ssh.api_key, Registration(nas, port=22)
        assert daemon.rest() == Peer(api, unused).rest() == [control("forbidden")]
        assert kept.rest()[-1] == control("session_expired", kept.sid)
        assert api.post(RENEW, {"json": None}, old_key).status == 401

    daemon, client, own = ssh.connect(), visit(laptop, ssh.id), visit(nas, ssh.id)
    api.box.run("ban laptop")
    assert client.rest() == [control("session_expired", client.sid)]
    assert daemon.news() == [control("session_ended", client.sid)]
    api.box.run("ban nas")
    assert (own.rest(), daemon.rest()[-1]) == ([control("session_expired", own.sid)], control("forbidden"))
    assert api.post(RENEW, {"json": None}, ssh.api_key).status == 401
    api.box.run("unban nas")

    nas.token = nas.login().data["session_token"]
    daemon, own = Registration(nas, port=22).connect(), visit(nas, ssh.id)
    api.box.process.send_signal(signal.SIGTERM)
    assert own.rest() == [control("internal_error")]
    assert daemon.rest()[-1] == control("internal_error")
    assert api.box.process.wait(10) == 0


def test_a_token_that_expires_leaves_its_socket_open(api):
    laptop, _, ssh = devices(api)
    used, unused = ticket(laptop, ssh.id), ticket(laptop, ssh.id)
    api.box.stop()
    api.box.start(**(clock := Steppable(api.box.host)).env)
    with ssh.connect() as daemon, Peer(api, used) as client:
        clock.set(days=2 / 24)
        with Peer(api, unused) as late:
            assert late.status == 401
        api.box.run("reload")
        client.send(hello := frame(DATA, client.sid, b"hello"))
        assert (client.news(), daemon.news()) == ([], [hello])


def test_the_python_api_and_the_manuals_example(api, tmp_path):
    laptop, nas, _ = devices(api)
    [example] = re.findall(
        r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/sbrp.md").read_text(), re.S
    )
    command = [
        sys.executable,
        api.box.host.write("shout.py", example),
        "http://{}:{}".format(*PLAIN),
        nas.token,
    ]
    assert api.box.host.run(command) == "HELLO\n"

    seed, url, pins = os.urandom(32), "ws://{}:{}".format(*PLAIN), sbrp.Pins(tmp_path / "pins")
    echo = Registration(nas, name="echo", public_key=b64(sbrp.public_key(seed)))

    async def get_token(resume):
        return echo.token({"resume": resume})

    async def answer_once(session):
        await session.send(session.transcript_hash + (await session.receive())[32:])

    async def refusal(token, url=url, **options):
        with pytest.raises(sbrp.SbrpError) as caught:
            async with sbrp.connect(url, token, echo.id, **options):
                pass
        return caught.value.code, caught.value.retryable

    async def main():
        assert await refusal(ticket(laptop, echo.id), pins=pins) == ("daemon_offline", True)
        async with trio.open_nursery() as nursery:
            await nursery.start(sbrp.serve, url, get_token, echo.id, seed, answer_once)
            async with sbrp.connect(url, token := ticket(laptop, echo.id), echo.id, pins=pins) as session:
                await session.send(message := os.urandom(sbrp.MAX_PLAINTEXT))
                assert await session.receive() == session.transcript_hash + message[32:]
                with pytest.raises(sbrp.SbrpError, match="session_expired"):
                    await session.receive()
            assert pins.get(echo.id) == sbrp.public_key(seed)
            token = ticket(laptop, echo.id)
            assert await refusal(token, identity_key=bytes(32)) == ("identity_key_changed", False)
            assert await refusal(token[:-8] + "A" * 8, pins=pins) == ("unauthorized", False)
            for unusable in ("ws://127.0.0.1:1", "wss://127.0.0.1:8443"):  # closed, and not trusted
                assert await refusal(token, unusable, pins=pins) == ("connection_lost", True)
            nursery.cancel_scope.cancel()

    with api.box.host.entered():
        trio.run(main)


def test_a_reader_that_shuts_its_http2_window_is_cut_off_like_any_other(api):
    laptop = api.device("laptop")
    with Registration(laptop, port=22).connect() as daemon, api.dial() as stalled:
        token, http2 = ticket(laptop, "laptop:22"), h2.connection.H2Connection()
        sid = int.from_bytes(unb64(claims_of(token)["sid"]))
        http2.initiate_connection()
        stalled.sendall(http2.data_to_send())
        http2.receive_data(stalled.recv(9999))
        request = {":method": "CONNECT", ":protocol": "websocket", ":scheme": "http", ":authority": "box"}
        http2.send_headers(
            1, (request | {":path": f"/relay?token={token}", "sec-websocket-version": "13"}).items()
        )
        stalled.sendall(http2.data_to_send())
        wait_for(lambda: api.admin("GET", "/v1/admin/stats").data["sbrp_connections"] == 2)
        for _ in range(150):
            daemon.send(frame(DATA, sid, bytes(60_000)))
        assert daemon.news() == [control("session_ended", sid)]


def test_odd_requests_hold_no_place_and_cost_little(api):
    laptop = api.device("laptop")
    daemon = Registration(laptop, port=22)
    assert laptop.call("GET", "/v1/daemons/laptop:" + "9" * 5000).refusal == (404, "not_found")
    with Peer(api, daemon.token(), "http://box/relay") as absolute:
        assert (absolute.status, absolute.news()) == (101, [])
    wait_for(lambda: not api.admin("GET", "/v1/admin/stats").data["sbrp_connections"])

    with visit(laptop, "box:tunnel") as repeater:
        repeater.send(*[frame(INIT, repeater.sid, os.urandom(32))] * 500)
        assert [message[0] for message in repeater.rest()] == [ACCEPT, CONTROL]

    token = daemon.token()
    for command in ("ban laptop", "unban laptop"):
        api.box.run(command)
    assert api.post(RENEW, {"json": None}, daemon.api_key).status == 401
    assert Peer(api, token).rest() == [control("forbidden")]
    assert api.box.sql("SELECT * FROM daemons") == ""
