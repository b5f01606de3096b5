"""A short, seeded run of what `make fuzz` does at length."""

import random
import subprocess

import pytest

from tests.fuzz.long_run import build_packet_fuzzer
from tests.fuzz.targets import TARGETS

ODD = (
    b"\0",
    b"\xff",
    b"\n",
    b'"',
    b"[" * 2000,
    b"9" * 5000,
    b"-",
    b"%",
    b"/",
    b":",
    b"nan",
    b"1e999",
    "²".encode(),
)
FOUND = {"wg-easy": [b"7"]}


def mutated(randomly, data):
    for _ in range(randomly.randint(1, 3)):
        at = randomly.randint(0, len(data))
        piece = randomly.choice((*ODD, b"", randomly.randbytes(1), data[at // 2 : at]))
        data = data[:at] + piece + data[at + randomly.choice((0, 1, 1, 4, len(data))) :]
    return data


@pytest.mark.parametrize("name", TARGETS)
def test_a_parser_takes_or_refuses_whatever_it_is_given(name):
    target, randomly = TARGETS[name], random.Random(name)
    if name != "backup":  # whose sound samples are in tests/daemon
        target.parse(target.seeds[0])
    for data in (
        *FOUND.get(name, ()),
        *(mutated(randomly, randomly.choice(target.seeds)) for _ in range(400)),
    ):
        target.run(data)


def test_the_packet_paths_are_clean_under_sanitizers(lab, tmp_path):
    fuzzer = build_packet_fuzzer(tmp_path, guided=False)
    result = subprocess.run(lab.host("fuzzer").command([fuzzer, 20_000]), capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    reached = dict(line.split() for line in result.stdout.splitlines())
    assert all(
        int(reached[each]) for each in ("joined_writes", "segmented_sends", "relay_forwarded", "replayed")
    )
