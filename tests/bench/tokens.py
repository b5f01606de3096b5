"""Measures batches of tokens over HTTP against `openssl speed`. Both run on the same one core."""

import argparse
import contextlib
import json
import os
import re
import sqlite3
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from tests.lab.api import Api
from tests.lab.hosts import Lab
from tests.lab.network import Box
from tests.lab.tokens import EXEMPT, PRIVATE, PUBLIC, element, message, tokens

STORED, BATCH, RSA_BATCH, BATCHES = 1_000_000, 1000, 180, 8


def openssl_speed(core, algorithm):
    command = ["taskset", "-c", str(core), "openssl", "speed", "-mr", "-seconds", "1", algorithm]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return float(re.search(r"^\+F\d+:\d+:\d+:([\d.]+)", printed, re.M)[1])


class Member:
    """Of a box of its own, behind the default gate."""

    def __init__(self, lab, name, core):
        box = Box(lab.host(name))
        box.config.write_text(EXEMPT + 'server.public_host = "box.example"\ntokens.quota = 1000000000\n')
        box.program = f"taskset -c {core} beamd"
        box.start()
        self.api = Api(box)
        self.token = self.api.device("member").token

    def per_second(self, path, bodies):
        encoded, done = [json.dumps(each) for each in bodies], 0
        began = time.monotonic()
        for body in encoded:
            answer = self.api.post(path, body, self.token).body
            assert answer["failed"] == 0
            done += answer["successful"]
        return done / (time.monotonic() - began)

    def unspent(self, batches):
        fetched = (tokens(self.api, BATCH, session_token=self.token) for _ in range(batches))
        return [{"tokens": [{"token_b64": each} for each in batch]} for batch in fetched]

    def fill(self):
        """Under the key in use, so that new ones fall all through the table."""
        self.per_second("/v1/verify/batch", self.unspent(1))
        with contextlib.closing(sqlite3.connect(self.api.box.state / "beamd.db")) as db, db:
            numbers = "WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < ?)"
            db.execute(f"{numbers} INSERT INTO nullifier SELECT 1, randomblob(16) FROM n", [STORED])
            db.execute("UPDATE token_key SET spent = spent + ?", [STORED])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    options, _ = parser.parse_known_args()  # `make bench` gives every benchmark the same options
    core, rounds = max(os.sched_getaffinity(0)), []
    with tempfile.TemporaryDirectory() as directory, Lab(Path(directory)) as lab:
        empty, full = Member(lab, "empty", core), Member(lab, "full", core)
        full.fill()
        elements = [{"blinded_elements": [element() for _ in range(BATCH)]}] * BATCHES
        messages = [{"blinded_msgs": [message() for _ in range(RSA_BATCH)]}] * BATCHES
        for _ in range(options.rounds):
            fresh = [each.unspent(BATCHES) for each in (empty, full)]
            ecdh, issued = openssl_speed(core, "ecdhp256"), empty.per_second(f"{PRIVATE}/batch", elements)
            few, many = map(Member.per_second, (empty, full), ["/v1/verify/batch"] * 2, fresh)
            rsa, signed = openssl_speed(core, "rsa2048"), empty.per_second(f"{PUBLIC}/batch", messages)
            rounds.append([(issued, ecdh), (few, ecdh), (signed, rsa), (many, few)])
    print(f"\nTokens a second, in batches over HTTP. Medians of {options.rounds} rounds.")
    print(f"{'':34}{'beamd':>8}{'against':>9}{'ratio':>7}{'range':>11}")
    names = "V4 issued; ECDH", "V4 redeemed; ECDH", "V5 issued; RSA-2048", "V4 redeemed, with a million; few"
    for name, pairs in zip(names, zip(*rounds, strict=True), strict=True):
        ours, theirs = map(statistics.median, zip(*pairs, strict=True))
        ratios = [one / other for one, other in pairs]
        print(
            f"{name:34}{ours:8.0f}{theirs:9.0f}{statistics.median(ratios):7.2f}{min(ratios):6.2f}-{max(ratios):.2f}"
        )


if __name__ == "__main__":
    main()
