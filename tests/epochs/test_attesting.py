"""`beam attest`, and the command that `beam up` runs on a timer."""

import json
import os

import pytest

from tests.lab.api import start
from tests.lab.clocks import shifted
from tests.lab.epochs import BY_HAND, SHORT, Gated, memberships, rotate
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine
from tests.lab.manual import example
from tests.lab.network import one_line_failure


def stored(box, name):
    return json.loads(box.run(f"epoch show {name} --json")).get("benchmark")


def test_beam_attest_submits_a_file_however_it_was_saved_or_says_what_is_wrong(network):
    api = start(network, "epoch.seconds = 4\n")
    box, node = api.box, Machine(network.client("node").host)
    assert "is gated" in node.run(f"join {api.invite('--gated')} --name node")
    scores, file = {"overall": 0.75, "größe": 3}, node.host.directory / "scores.json"
    file.write_bytes(json.dumps(scores, ensure_ascii=False, indent=2).replace("\n", "\r\n").encode("utf-16"))
    assert "node will be ALLOWED: score 0.75" in node.run("attest scores.json --suite-version v2 --notes hi")
    assert stored(box, "node").items() >= {"scores": scores, "suite_version": "v2", "notes": "hi"}.items()
    for _ in range(2):  # within the rate limit, which it waits out
        assert "DENIED" in json.loads(node.run("attest - --json", stdin='{"overall": 0}'))["outlook"]
    for content, cause in (
        (b'{"overall": NaN}', "scores.json holds NaN"),
        (b'{"overall": true}', "boolean"),
        (b'{"scores": {"overall": 1}}', 'no "overall"'),
        (b'{"overall": 0,9}', "scores.json is not JSON"),
        (b"0.9", "Expected `object`"),
        (b'{"overall": 1, "gr\xf6\xdfe": 1}', "legacy code page"),
        (b"[" * 99_999, "nests more than"),
    ):
        file.write_bytes(content)
        assert cause in node.refusal("attest scores.json")
    assert "cannot read" in node.refusal("attest absent.json")
    fast = node.host.attempt("beam attest -", stdin='{"overall": 1}', env=shifted("+2m"))
    assert "set the wrong clock right" in one_line_failure(fast)
    assert stored(box, "node")["scores"] == {"overall": 0}
    node.start().wait_for(lambda status: status["state"] == "quarantined")
    assert "run `beam attest FILE`" in node.run("status")


def test_a_harness_vouches_for_a_machine_as_the_manual_shows(network):
    api = start(network, BY_HAND)
    box, harness = api.box, Machine(network.client("harness").host).join(api.invite())
    for line in example("epochs", "openssl genpkey").splitlines()[:2]:
        harness.host.run(line)
    private, public = (harness.host.directory / f"attester.{kind}" for kind in ("pem", "pub"))
    assert "not an Ed25519 public key" in box.refusal(f"invite create --gated --attester {private}")
    assert "neither a file nor" in box.refusal("invite create --gated --attester absent.pub")
    node = Gated(network.client("node").host, api.invite(f"--gated --attester {public}"))
    node.run(f"set --attest-command 'touch {node.host.directory}/ran'")
    node.start().wait_for(lambda status: "from its attester" in str(status["problems"]))
    assert "its attester if it has one" in node.refusal("attest scores.json")
    harness.host.write("scores.json", '{"overall": 1}')
    assert "not an unencrypted" in harness.refusal(f"attest scores.json --for node --key {public}")
    harness.run(f"attest scores.json --for node --key {private}")
    rotate(api)
    assert node.wait_for(lambda status: status["state"] == "connected")["problems"] == []
    assert not (node.host.directory / "ran").exists()


def test_a_check_that_fails_hangs_or_floods_submits_nothing_and_is_reported(network):
    api = start(network, SHORT)
    node = Gated(network.client("node").host, api.invite("--gated")).up()
    pids = node.host.directory / "pids"
    for command, cause in (
        (f'echo {{\\"overall\\": 1}}; sleep 99 & echo $! >> {pids}; wait', "it took over 1 s"),
        ('echo {\\"overall\\": 1}; echo broken >&2; exit 3', "ended with status 3 (broken)"),
        ("yes", "printed over 1024 KiB"),
        ("echo fine", "its output is not JSON"),
    ):
        node.host.run(["beam", "set", "--attest-command", command, "--attest-timeout", "1s"])
        node.wait_for(lambda status, cause=cause: cause in str(status["problems"]))
    assert stored(api.box, "node")["scores"] == {"overall": 0.9}
    node.wait_for(lambda status: status["state"] == "quarantined")
    for pid in pids.read_text().split():
        with pytest.raises((FileNotFoundError, ProcessLookupError)):  # a zombie has none either
            os.readlink(f"/proc/{pid}/exe")

    node.run("set --attest-command ''")
    assert "there is no command" in node.host.attempt("beam set --attest-every 5s").stderr
    assert "give from 1s to 1d" in node.refusal("set --attest-command true --attest-every 0s")
    node.run("down")
    node.up(f"--attest-command 'cat {node.host.directory}/scores.json' --attest-every 2s")
    assert json.loads((node.state / "device.json").read_text())["check"] is None
    wait_for(lambda: memberships(api) == {"node": "ALLOWED"})


@pytest.mark.parametrize(
    ("pending", "age", "overall"), [(0, 1, 1), (3, 1, 0.7), (4, 1, 0.6), (12, 1, 0), (0, 8, 0)]
)
def test_the_manuals_check_scores_pending_security_updates(lab, pending, age, overall):
    host = lab.host("debian")
    line = "Inst %s [1.0] (1.1 %s [amd64])\n"
    plan = line % ("libssl3", "Debian-Security:12/stable-security") * pending
    plan += line % ("debian-security-support", "Debian:12.9/stable")
    host.write("bin/apt-get", f"#!/bin/sh\ncat <<END\n{plan}END\n").chmod(0o755)
    host.run("mount -t tmpfs tmpfs /var/lib/apt/lists")
    host.run(["touch", "-d", f"{age} days ago", "/var/lib/apt/lists"])
    printed = host.run(["sh", "-c", example("epochs", "apt-get")])
    assert json.loads(printed) == {"overall": overall, "security_updates": pending}
