"""Gated machines, and a plain node of the epoch protocol that shares no code with `beam`."""

import base64
import json
import re
from datetime import UTC, datetime

from tests.lab.hosts import wait_for
from tests.lab.machines import Machine

SHORT = 'limits.exempt = ["127.0.0.1"]\nepoch.seconds = 2\nepoch.max_benchmark_age = 6\n'
BY_HAND = 'limits.exempt = ["127.0.0.1"]\nepoch.seconds = 3600\n'


def signed(key, node_id, scores, *, ahead=0, timestamp=None, **more):
    moment = datetime.fromtimestamp(datetime.now(UTC).timestamp() + ahead, UTC)
    timestamp = timestamp or moment.isoformat().replace("+00:00", "Z")
    signature = key.sign(f"{node_id}{timestamp}{json.dumps(scores)}".encode())
    body = {"node_id": node_id, "timestamp": timestamp, "suite_version": "poc-0.1", "scores": scores}
    return body | {"signature": base64.b64encode(signature).decode()} | more


def post(api, benchmark):
    return api.post(f"/v1/benchmarks/{benchmark['node_id']}", benchmark)


def report(user, name, overall, **options):
    answer = post(user.api, signed(user.key, name, {"overall": overall}, **options))
    assert answer.status == 200, answer.body
    return answer.body


def rotate(api):
    assert api.admin("POST", "/v1/rotate").body["status"] == "rotate triggered"


def memberships(api):
    return {name: node["membership"] for name, node in api.admin("GET", "/v1/epoch").body["nodes"].items()}


def boundary_at_which(box, name, membership):
    """Waits for that device's verdict to be so. Returns when the epoch before was announced to end."""
    seen = len(box.process.log)
    pattern = f"membership_evaluated_event node_id={name} membership={membership}"
    wait_for(lambda: pattern in box.process.log[seen:], 30, pattern)
    before = box.process.log[: box.process.log.index(pattern, seen)]
    return datetime.fromisoformat(re.findall(r"expiry_utc=(\S+)", before)[-2]).timestamp()


def preshared_keys(host, interface="beam0"):
    return dict(line.split() for line in host.run(f"wg show {interface} preshared-keys").splitlines())


class Gated(Machine):
    """Its check prints a file, which `score` writes."""

    def __init__(self, host, link, program="beam"):
        super().__init__(host)
        self.score(0.9)
        self.join(link, f"--attest-command 'cat {host.directory}/scores.json'")
        self.program = program

    def score(self, overall):
        self.host.write("draft", json.dumps({"overall": overall})).replace(
            self.host.directory / "scores.json"
        )

    def deafen(self):
        """It hears nothing more from the box's HTTPS port, so it goes on as if nothing had happened."""
        chain = "chain in { type filter hook input priority 0; tcp sport 8443 drop; }"
        self.host.run(["nft", f"table inet deaf {{ {chain}; }}"])

    def undeafen(self):
        self.host.run("nft delete table inet deaf")
