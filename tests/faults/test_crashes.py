"""kill -9 in the midst of writes."""

import contextlib
import http.client
import itertools
import os
import random
import signal
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from tests.lab.api import User, start
from tests.lab.hosts import wait_for
from tests.lab.tokens import OPEN, tokens, verify
from tests.lab.tunnels import key_pair

KILLS = 100
# Most of a start goes in imports, so each daemon is forked from a process that has made them.
FORKER = """
import os, sys, beamd.__main__, beamd.daemon
while sys.stdin.readline():
    if not (child := os.fork()):
        beamd.__main__._command(["serve"], obj=beamd.__main__._run_daemon)
    print(child, flush=True)
    print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
"""
CUT_SHORT = OSError, http.client.HTTPException, ValueError


class Workload:
    """Three streams of requests, which run until the box dies, and what it acknowledged of them."""

    def __init__(self, api):
        self.api, self.link, self.unspent = api, api.invite("--uses 10000"), tokens(api, 1000)
        self.unspent += [each for _ in range(3) for each in tokens(api, 1000)]
        self.joined, self.banned, self.accepted, self.in_doubt = [], [], Counter(), []
        self._numbers, self._to_ban = itertools.count(), []

    def join(self):
        name = f"d{next(self._numbers)}"
        assert User(self.api).register(name, self.link, name=name, wireguard_key=key_pair()[1]).status == 201
        self.joined.append(name)
        self._to_ban.append(name)

    def ban(self):
        if not self._to_ban:
            return self.api.get("/healthz")
        wish = {"target_type": "device", "target_id": self._to_ban.pop()}
        assert self.api.admin("POST", "/v1/admin/bans", wish).status == 201
        return self.banned.append(wish["target_id"])

    def redeem(self):
        """One whose answer was lost is tried again, as a client would."""
        is_retry = bool(self.in_doubt)
        self.in_doubt = self.in_doubt or [self.unspent.pop()]
        outcome = verify(self.api, self.in_doubt[0])
        assert outcome == 200 or (is_retry and outcome[1] == "replay_detected")
        self.accepted[self.in_doubt.pop()] += outcome == 200
        time.sleep(0.005)


def until_cut_short(work):
    with contextlib.suppress(*CUT_SHORT):
        for _ in range(10_000):
            work()


def is_up(api):
    with contextlib.suppress(*CUT_SHORT):
        return api.get("/readyz").status == 200
    return False


def test_a_hundred_kills_lose_nothing_acknowledged_and_spend_nothing_twice(network):
    api, randomly = start(network, OPEN + "tokens.quota = 4000\n"), random.Random(10)
    box, work = api.box, Workload(api)
    box.kill()
    command, pipe = box.host.command(["python", "-c", FORKER]), subprocess.PIPE
    with (
        (box.host.directory / "forker.log").open("w+") as log,
        subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=log, env=box.host.env, bufsize=0) as forker,
        ThreadPoolExecutor(3) as pool,
    ):
        for number in range(KILLS):
            forker.stdin.write(b"\n")
            daemon = int(forker.stdout.readline())
            try:
                wait_for(lambda: is_up(api), 30)
                streams = [pool.submit(until_cut_short, each) for each in (work.join, work.ban, work.redeem)]
                time.sleep(randomly.uniform(0.02, 0.25))
            finally:
                os.kill(daemon, signal.SIGKILL)
            assert int(forker.stdout.readline()) == -signal.SIGKILL, number
            for stream in streams:
                stream.result()
        log.seek(0)
        assert "Traceback" not in log.read()

    box.start()
    devices = box.devices()
    assert min(len(work.joined), len(work.banned), len(work.accepted)) > KILLS // 4
    assert set(work.joined) <= devices.keys()
    assert all(devices[name]["banned"] for name in work.banned)
    spent = [{"token_b64": each} for each in work.accepted]
    for first in range(0, len(spent), 1000):
        assert api.post("/v1/verify/batch", {"tokens": spent[first : first + 1000]}).body["successful"] == 0
    assert verify(api, work.unspent.pop()) == 200

    # What was not acknowledged happened whole or not at all.
    counts = "used FROM invites", "count(DISTINCT address) FROM devices", "count(*) FROM identity"
    counts += ("count(*) FROM audit_entries WHERE action = 'device_joined'",)
    assert {int(box.sql(f"SELECT {each}")) for each in counts} == {len(devices)}
    assert box.sql("PRAGMA integrity_check; PRAGMA foreign_key_check") == "ok"
    peers = box.host.run("wg show beam0 peers").split()
    assert set(peers) == {each["public_key"] for each in devices.values() if not each["banned"]}
