"""BiBEAM's coordinator, at the real floor."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pyseto
import pytest

from beamd.passes import PassError
from tests.lab.api import User, b64, start, unb64
from tests.lab.clocks import shifted
from tests.lab.hosts import wait_for
from tests.lab.network import BOX4
from tests.lab.seats import (
    NOT_YET,
    OWN_EXIT,
    SMALL,
    Peer,
    attach_node,
    claims_of,
    exit_passes,
    fault,
    nodes,
    registered,
    stamp,
)
from tests.lab.tokens import EXEMPT, tokens
from tests.lab.tunnels import key_pair

INVALID, EXHAUSTED, BAD_TOKEN = (400, "invite.invalid"), (403, "invite.exhausted"), (401, "token.invalid")
NO_EXIT, MALFORMED = (503, "match.no_exit_available"), (400, "internal")


def serving(network, settings):
    api = start(network, settings)
    wait_for(lambda: api.get("/api/v1/exits").body["exits"])
    return api


def seats(api, count):
    link = api.invite("--new-members --uses 20")
    passes = [each for n in range(-(-count // 3)) for each in exit_passes(api, api.device(f"m{n}", link))]
    return [registered(api, exit_pass=each) for each in passes[:count]]


def match_all(peers):
    with ThreadPoolExecutor(len(peers)) as pool:
        return list(pool.map(Peer.match, peers))


def test_twenty_nine_wait_and_the_thirtieth_releases_all(network):
    api = serving(network, OWN_EXIT + 'exit.region = "de-hesse"\n')
    *first, last, late = seats(api, 31)
    assert {fault(each) for each in match_all(first)} == {NOT_YET}
    assert (first[0].match().body["waiting"], json.loads(api.box.run("status --json"))["seats"]) == (29, 0)
    unmatched = claims_of(last.token.encode())["bibeam_session"]
    assert (unmatched["cohort"], unmatched["exit_set"], unmatched["path"]) == ("0" * 26, [], [])

    with first[0].events() as events, ThreadPoolExecutor(1) as pool:
        blocked = pool.submit(first[1].match)
        time.sleep(0.3)
        answers = [last.match(), blocked.result(), *match_all([first[0], *first[2:]])]
        event, [own] = events.receive(), nodes(api.box).values()
    singles = [each.body["SingleHop"] for each in answers]
    assert len({(each["cohort"], each["rotation_deadline"], each["size"]) for each in singles}) == 1
    assert (
        len({each["tunnel"]["addresses"][0] for each in singles})
        == singles[0]["size"]
        == own["cohort_size"]
        == 30
    )
    assert (event["kind"], event["cohort"]["members"], event["cohort"]["size"]) == (
        "cohort_assigned",
        [first[0].id],
        30,
    )
    assert (event["assignment"], event["cohort"]["exit_regions"]) == (
        answers[2].body,
        {own["node_id"]: "de-hesse"},
    )

    single = singles[0]
    [key] = [each for each in api.get("/.well-known/beam-keys").body["keys"] if each["purpose"] == "cohort"]
    verifier = pyseto.Key.from_asymmetric_key_params(4, x=unb64(key["public_key"]))
    claims = pyseto.decode(verifier, bytes(single["session_token"]), deserializer=json).payload
    assert claims["bibeam_session"] == {
        "sub": last.id,
        "cohort": single["cohort"],
        "exp": single["rotation_deadline"],
        "exit_set": [own["node_id"]],
        "path": [own["node_id"]],
    }
    assert stamp(880) < claims["exp"] == single["rotation_deadline"] < stamp(901)
    config = single["client_wg_config"]
    assert (bytes(config["local_static_public"]), config["peer_endpoint"]) == (
        unb64(last.wireguard_key),
        f"{BOX4}:51821",
    )

    first[0].call("heartbeat")
    assert late.match().body["SingleHop"]["cohort"] == single["cohort"]
    for peer in (late, last, first[5]):
        assert peer.call("disconnect", reason="user quit")[::2] == (200, "")
    assert fault(late.match()) == NOT_YET  # the cohort lives on, and takes nobody while it is short
    assert first[1].match().body == answers[1].body


def test_one_member_cannot_fill_a_cohort_and_peers_who_left_do_not_count(network):
    api = serving(network, OWN_EXIT)
    link = api.invite("--member mallory --uses 40")
    devices = [api.device(f"d{number}", link) for number in range(15)]
    own = [registered(api, session=each.token) for each in devices] + [
        registered(api, invite=link) for _ in range(15)
    ]
    own += [registered(api, exit_pass=each) for each in exit_passes(api, devices[0])]
    with pytest.raises(PassError, match="quota"):
        exit_passes(api, devices[1], 1)
    assert {(fault(each), each.body["waiting"]) for each in match_all(own)} == {(NOT_YET, 4)}

    *others, last = seats(api, 26)
    quitter, closer, hanger = others[:3]
    assert {each.body["waiting"] for each in match_all(others)} == {29}
    quitter.call("disconnect", reason="")
    with closer.events():
        pass
    with api.dial() as connection:
        body = json.dumps({"peer_id": hanger.id, "at": stamp()})
        head = f"POST /api/v1/match HTTP/1.1\r\nHost: box\r\nAuthorization: Bearer {hanger.token}\r\n"
        connection.sendall(f"{head}Content-Length: {len(body)}\r\n\r\n{body}".encode())
        time.sleep(0.5)
    assert (fault(answer := last.match()), answer.body["waiting"]) == (NOT_YET, 27)
    assert [each.call("heartbeat").status for each in (closer, hanger)] == [200, 200]
    assert quitter.match().body["SingleHop"]["size"] == 30


def test_register_takes_one_credential_and_spends_it_once(network):
    api = start(network, EXEMPT)
    laptop, peer = api.device("laptop"), Peer(api)
    first, second, third = exit_passes(api, laptop)
    [general] = tokens(api, version=5, session_token=laptop.token)
    for more, expected in (
        ({}, INVALID),
        ({"exit_pass": general}, INVALID),
        ({"exit_pass": "!"}, INVALID),
        ({"exit_pass": first[:-4] + "AAAA"}, INVALID),
        ({"invite": "damaged"}, INVALID),
        ({"invite": api.invite("--role exit")}, INVALID),
        ({"invite": (gated := api.invite("--gated --uses 2"))}, INVALID),
        ({"exit_pass": first, "session": laptop.token}, MALFORMED),
        ({"exit_pass": first, "peer_id": Peer(api).id}, BAD_TOKEN),
        ({"exit_pass": first, "wireguard_key": key_pair()[1]}, BAD_TOKEN),
        ({"exit_pass": first, "at": stamp(-400)}, BAD_TOKEN),
        ({"exit_pass": first, "at": "2026-03-01T10:00:00"}, MALFORMED),
        ({"exit_pass": first, "peer_id": "8" * 26}, MALFORMED),
        ({"exit_pass": first, "proof": ""}, MALFORMED),
        ({"session": "v4.local.x"}, BAD_TOKEN),
        ({"session": api.device("gated", gated).token}, BAD_TOKEN),
    ):
        assert fault(peer.register(**more)) == expected, more

    sent = peer.application(exit_pass=first, can_exit=True)
    ack = api.post("/api/v1/register", sent).body
    assert stamp(86390) < ack["expires_at"] < stamp(86401)
    assert fault(api.post("/api/v1/register", sent)) == BAD_TOKEN
    assert (
        peer.register(exit_pass=first).body["expires_at"]
        == peer.register().body["expires_at"]
        == ack["expires_at"]
    )
    assert (fault(Peer(api).register(exit_pass=first)), nodes(api.box)) == (EXHAUSTED, {})
    assert fault(peer.match()) == NO_EXIT

    link, brief = api.invite(), api.invite("--expires 1s")
    named = registered(api, invite=link)
    assert (named.register(invite=link).status, fault(Peer(api).register(invite=link))) == (200, EXHAUSTED)
    assert "peer" in api.box.devices()
    time.sleep(2)
    assert fault(Peer(api).register(invite=brief)) == (403, "invite.expired")

    api.box.stop()
    api.box.start()
    assert [each.call("heartbeat").status for each in (peer, named)] == [200, 200]
    assert (
        registered(api, exit_pass=second).call("heartbeat", peer_id=peer.id).body["code"] == "token.invalid"
    )
    api.box.stop()
    api.box.start(**shifted("+25h"))
    assert fault(peer.call("heartbeat")) == (401, "token.expired")
    assert (peer.events().status, Peer(api).register(exit_pass=third, at=stamp(25 * 3600)).status) == (
        401,
        200,
    )


def test_tokens_limits_and_bans(network):
    api = serving(network, SMALL % 1 + "exit.enabled = true\nserver.registration = 'open'\n")
    laptop, guest = api.device("laptop", api.invite("--member alice")), User(api)
    assert fault(Peer(api).register(guest.register("guest").data["session_token"])) == BAD_TOKEN
    named, seat = (
        registered(api, session=laptop.token),
        registered(api, exit_pass=exit_passes(api, laptop, 1)[0]),
    )
    shown = bytes(seat.match().body["SingleHop"]["session_token"]).decode()
    for token in (None, shown, seat.token[:-2] + "AA", laptop.token):
        assert fault(api.post("/api/v1/match", {"peer_id": seat.id, "at": stamp()}, token)) == BAD_TOKEN
    assert (
        seat.call("heartbeat", peer_id=seat.id.lower(), at="2026-03-01T10:00:00.123456789+01:00").status
        == 200
    )
    devices_key = api.box.devices()["laptop"]["public_key"]
    for more, expected in (
        ({"region": "mars"}, NO_EXIT),
        ({"hops": 2}, NO_EXIT),
        ({"hops": 5}, MALFORMED),
        ({"wireguard_key": named.wireguard_key, "at": 1}, MALFORMED),
        ({"wireguard_key": devices_key}, MALFORMED),
        ({"wireguard_key": "A" * 43 + "="}, MALFORMED),
    ):
        assert fault(seat.match(**more)) == expected, more
    assert "in use" in named.match(wireguard_key=seat.wireguard_key).body["message"]
    assert (fault(api.get("/api/v1/match")), fault(api.get("/api/v1/nothing"))) == (
        (405, "internal"),
        (404, "internal"),
    )

    with named.events() as events, seat.events() as seats_events:
        assert named.match(wireguard_key=devices_key).status == 200
        assert events.receive()["kind"] == "cohort_assigned"
        api.box.run("ban alice")
        assert events.receive()["kind"] == "disconnect"
        assert (fault(named.call("heartbeat")), seat.call("heartbeat").status) == (BAD_TOKEN, 200)
        refused = next(answer for _ in range(60) if (answer := seat.match()).status != 200)
        assert (fault(refused), int(refused.headers["Retry-After"]) > 0) == ((429, "rate.limited"), True)
        api.box.stop()
        assert seats_events.receive() == {"kind": "disconnect", "reason": "shutting down"}


def test_a_failure_of_the_database_spends_no_pass(network):
    api = start(network, EXEMPT)
    [held], peer = exit_passes(api, api.device("laptop"), 1), Peer(api)
    holder = api.host.spawn(
        ["sqlite3", api.box.state / "beamd.db", "BEGIN IMMEDIATE", ".shell touch held; sleep 3"]
    )
    wait_for((api.host.directory / "held").exists)
    assert fault(peer.register(exit_pass=held)) == (500, "internal")
    holder.wait()
    assert peer.register(exit_pass=held).status == 200


def test_production_refuses_a_low_floor(network):
    box = network.box
    box.config.write_text("[cohort]\nfloor = 29\n")
    assert "line 2: cohort.floor" in box.refusal("serve")
    box.config.write_text("tokens.exit_quota = 10\n")
    box.start()
    assert "one member can fill a cohort" in box.run("status")
    box.config.write_text("cohort.floor = 1\n")
    assert "at least 30" in box.refusal("reload")


def test_attached_nodes_are_listed_chained_and_dropped(network):
    api = start(network, EXEMPT + SMALL % 1)
    far = attach_node(network, "far", "exit", 'exit.region = "jp"\nexit.max_seats = 1\n')
    hops = [attach_node(network, f"hop{number}", "forwarder") for number in range(2)]
    [listed] = api.get("/api/v1/exits").body["exits"]
    assert listed == {
        "exit": nodes(api.box)[far.id]["node_id"],
        "region": "jp",
        "capacity": 1,
        "has_room": True,
        "max_hops": 3,
    }
    assert [each["own"] for each in json.loads(api.box.run("relay list --json"))] == [True]
    assert ("Exit of" in far.run("status"), "only a forwarder" in hops[0].refusal("device list")) == (
        True,
        True,
    )

    offer = {
        "wireguard_key": b64(b"\x09" + bytes(31)),
        "door_key": b64(bytes(32)),
        "subnet": "198.18.0.0/16",
        "seat_mbps": 1,
    }
    wish = {
        "relay_id": far.id,
        "endpoints": [{"ip": far.outer, "port": 1}],
        "capacity": {"max_sessions": 1, "mbps": 1},
    }
    assert "no private key" in api.post("/v1/relays/register", wish | {"exit": offer}).message

    peer, other = seats(api, 2)
    with peer.events() as events:
        chained = peer.match(hops=3, region="jp").body["MultiHopAssignment"]
        first, second = chained["forwarder_chain"]
        endpoints = {each["node_id"]: each["endpoint"] for each in nodes(api.box).values()}
        assert first["chain_id"] == second["chain_id"]
        assert (first["allowed_src"], first["allowed_dst"]) == ("0.0.0.0:0", endpoints[second["forwarder"]])
        assert (second["allowed_src"], second["allowed_dst"]) == (
            endpoints[first["forwarder"]],
            f"{far.outer}:51821",
        )
        assert chained["client_wg_config"]["peer_endpoint"] == second["allowed_src"]
        path = claims_of(chained["session_token"])["bibeam_session"]["path"]
        assert path == [first["forwarder"], second["forwarder"], chained["exit"]]
        assert "every exit is full" in other.match().body["message"]

        assert events.receive()["kind"] == "cohort_assigned"
        api.box.run(f"exit remove -- {hops[0].id}")
        assert events.receive()["rotation"]["old"] == chained["cohort"]
        assert fault(peer.match(hops=3)) == NO_EXIT
    api.box.run(f"ban -- {far.id}")
    assert (nodes(api.box)[far.id]["status"], api.get("/api/v1/exits").body["exits"]) == ("banned", [])
    assert {"exit_attached", "forwarder_removed"} <= {
        each["action"] for each in json.loads(api.box.run("audit --json"))
    }
