"""The policy file, and the maps that are made from it."""

import re
from ipaddress import IPv4Address, IPv4Interface, IPv6Interface, ip_network
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from beamd._backoff import delays
from beamd._errors import BeamError
from beamd._settings._schema import Settings
from beamd.client._view import Picture, View
from beamd.coordinator import _maps
from beamd.coordinator._access import Access
from beamd.coordinator._box import Box
from beamd.coordinator._policy_check import Checker, policy_warnings
from beamd.coordinator._policy_file import DEFAULT_TEXT, parse_policy
from beamd.coordinator._policy_store import read_policy_file
from beamd.identity._devices import Device
from beamd.wire._addresses import is_within, without
from beamd.wire._keys import public_key_of
from beamd.wire._network import Update

ROOT = Path(__file__).parents[2]
BOX = Box(public_key_of(b"b" * 32), 51820, IPv4Interface("10.44.0.1/16"), IPv6Interface("fd44::1/64"))
GOOD = '# ports = "ssh"\n[[allow]]\nsource = "*"\ndestination = "*"\n\n[[allow]]\n'
ENDS = 'source = "*"\ndestination = "*"\n'


def test_the_sample_is_the_default_and_its_examples_and_the_manuals_are_valid():
    sample = (ROOT / "etc/policy.toml").read_text()
    [rule], [default] = (parse_policy(text, "f").rules for text in (sample, DEFAULT_TEXT))
    assert msgspec.structs.replace(rule, line=1) == default
    assert len(parse_policy(re.sub(r"(?m)^#(?=\S)", "", sample), "f").rules) == 4
    examples = re.findall(r"```toml\n(.*?)```", (ROOT / "docs/policy.md").read_text(), re.S)
    assert examples
    assert all(parse_policy(example, "f").rules for example in examples)


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (GOOD + 'source = "*"\n', 6, "no destination"),
        (GOOD + 'source = []\ndestination = "*"', 7, "no source"),
        (GOOD + ENDS + "port = 22", 9, "did you mean ports?"),
        (GOOD + ENDS + 'ports = [\n22,\n"ssh",\n]', 11, "'ssh' is not a port"),
        (GOOD + ENDS + 'ports = "90-80"', 9, "not a port"),
        (GOOD + ENDS + "ports = 0", 9, "not a port"),
        (GOOD + ENDS + "ports = true", 9, "not a port"),
        (GOOD + ENDS + "ports = []", 9, "is empty"),
        (GOOD + ENDS + 'protocol = "icmp"\nports = 1', 10, "icmp has no ports"),
        (GOOD + ENDS + 'protocol = "sctp"', 9, "not a protocol"),
        (GOOD + ENDS + "protocol = []", 9, "not a protocol"),
        (GOOD + 'source = "*"\ndestination = [\n"a",\n"nas:22"]', 10, "any port in `ports`"),
        (GOOD + 'source = "internet"\ndestination = "*"', 7, "cannot be a source"),
        (GOOD + 'source = "10.0.0.0/33"\ndestination = "*"', 7, "neither a network nor a name"),
        (GOOD + 'source = "a} accept"\ndestination = "*"', 7, "cannot name a device"),
        (GOOD + 'source = "10.0.0.7/24"\ndestination = "*"', 7, "write 10.0.0.0/24 for the network"),
        (GOOD + 'source = ["*", "-guest"]\ndestination = "*"', 7, "reads as an exception"),
        (GOOD + 'name = "ports 0 # and more"\n' + ENDS + "ports = 0", 10, "not a port"),
        (GOOD + ENDS + 'name = "f\ufffdr alle"', 9, "not in UTF-8"),
        (GOOD + ENDS + 'name = "a\\u001b[2J"', 9, "one line"),
        (GOOD + ENDS + 'name = "a\u2028b"', 9, "one line"),
        (GOOD + ENDS + 'name = "a\u202eb"', 9, "one line"),
        (GOOD + ENDS + "name = “x”", 9, "not valid TOML"),
        (GOOD + ENDS + "ports = [22,", 9, "not valid TOML"),
        ('\n[allow]\nsource = "*"', 2, "double brackets"),
        ('\n[[deny]]\nsource = "*"', 2, "unknown key 'deny'"),
        ('[groups]\na = ["x"]\nb = ["group:a"]', 3, "a group cannot hold"),
        ('allow = [\n{source = "*", destination = "*"},\n{source = "*"},\n]', 3, "no destination"),
        ("[[allow]]\n" * 257, 1, "over 256 rules"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(text, line, cause):
    with pytest.raises(BeamError, match=rf"line {line}\b") as refusal:
        parse_policy(text, "f")
    assert cause in str(refusal.value)


def test_a_rules_name_may_hold_joined_emoji_and_no_break_spaces():
    name = "\U0001f469\u200d\U0001f4bb\xa0à tous\u202f!"
    assert parse_policy(f'[[allow]]\n{ENDS}name = "{name}"', "f").rules[0].name == name


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_it_is_read_as_windows_editors_save_it(tmp_path, encoding):
    text = '# für alle\n[[allow]]\nsource = " Group: Admins "\ndestination = "My NAS"\n'
    text += 'protocol = "TCP"\nports = "22"'
    (tmp_path / "f").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    [rule] = read_policy_file(tmp_path / "f").rules
    assert (rule.line, rule.protocols, rule.ports) == (2, ("tcp",), ((22, 22),))
    assert (rule.source.labels, rule.destination.labels) == ({"group:admins"}, {"device:my-nas"})


def device(number, groups=(), banned=False):
    return Device(
        id=number,
        name=f"d{number}",
        public_key=bytes([number]) * 32,
        address=IPv4Address("10.44.0.1") + number,
        address6=None,
        member=f"m{number % 2}",
        groups=tuple(groups),
        routes=(ip_network("192.168.5.0/24"),) if number == 1 else (),
        banned=banned,
    )


NUMBERS, GROUPS = st.integers(1, 4), st.sets(st.sampled_from("ab"))
SIDES = st.lists(
    st.sampled_from(
        ["*", "subnets", "group:a", "group:b", "member:m0", "d1", "d2", "10.44.0.4/31", "192.168.5.8/29"]
    ),
    min_size=1,
    max_size=2,
)
POLICIES = st.lists(
    st.tuples(SIDES, SIDES, st.sampled_from(["", "ports = 22", 'protocol = "udp"'])), max_size=3
).map(
    lambda rules: parse_policy(
        "".join(f"[[allow]]\nsource = {s}\ndestination = {d}\n{p}\n" for s, d, p in rules), "f"
    )
)


def deliver(update, picture):
    return [picture.take(msgspec.json.decode(part, type=Update)) for part in _maps.in_parts(update)][-1]


@given(POLICIES, st.lists(GROUPS, min_size=4, max_size=4))
def test_a_machine_lets_in_exactly_what_the_box_does(policy, groups):
    devices = [device(number + 1, each) for number, each in enumerate(groups)]
    access = Access(policy, BOX, (), devices)
    (maps := _maps.Maps(access, BOX, Settings())).rebuild(access, BOX, Settings(), devices)
    checker = Checker(access, BOX, "beam.internal", devices)
    ends = [(each, each.address) for each in devices] + [
        (devices[0], IPv4Address(f"192.168.5.{n}")) for n in (1, 9)
    ]
    for receiver, destination in ends:
        permits = View.of(deliver(maps.whole(receiver), Picture())).permits
        for sender, source in ends:
            for port in (22, 80) if sender is not receiver else ():
                by_the_box = checker.check(str(source), f"{destination}:{port}", "tcp").allowed
                assert any(each.allows(source, destination, "tcp", port) for each in permits) == by_the_box
                if by_the_box:
                    routed = View.of(deliver(maps.whole(sender), Picture())).networks
                    assert any(destination in network for network in routed)


@given(
    POLICIES,
    st.lists(st.lists(st.tuples(NUMBERS, st.none() | GROUPS, st.booleans()), max_size=6), max_size=5),
)
def test_changes_add_up_to_the_whole_however_far_a_reader_lags(monkeypatch, policy, rounds):
    monkeypatch.setattr(_maps, "MAX_LOG", 3)
    monkeypatch.setattr(_maps, "_PEERS_PER_MESSAGE", 2)
    viewer, picture, seen = device(5, "a"), Picture(), None
    maps = _maps.Maps(Access(policy, BOX, (), ()), BOX, Settings())
    for changes in [[], *rounds]:
        for number, groups, banned in changes:
            maps.set(number, None if groups is None else device(number, groups, banned))
        known = deliver(maps.since(viewer, seen) or _maps.EncodedUpdate(), picture)
        seen, whole = maps.version, deliver(maps.whole(viewer), Picture())
        assert (known.place, sorted(map(str, known.peers))) == (whole.place, sorted(map(str, whole.peers)))


def test_a_router_hears_of_its_new_group_and_is_not_sent_round_to_its_own_subnet():
    text = '[[allow]]\nsource = "*"\ndestination = ["192.168.5.9", "group:a"]'
    maps = _maps.Maps(Access(parse_policy(text, "f"), BOX, (), [device(1)]), BOX, Settings())
    maps.set(1, device(1))
    seen = maps.version
    maps.set(1, device(1, "a"))
    place = maps.since(device(1, "a"), seen).place
    assert place.inbound[0].destinations == ["10.44.0.2/32", "192.168.5.9/32"]
    assert (place.networks, place.internet) == (["10.44.0.0/16", "fd44::/64"], False)


def test_naming_the_box_by_its_address_earns_a_warning():
    policy = parse_policy('[[allow]]\nsource = "*"\ndestination = "10.44.0.1"', "f")
    assert policy_warnings(policy, BOX, ()) == [
        'the rule on line 1 names the box by its address, which has no effect; write "box"'
    ]


@given(st.lists(st.tuples(st.integers(0, 255), st.integers(24, 32)), max_size=4))
def test_holes_are_cut_exactly(holes):
    whole = ip_network("10.0.0.0/24")
    holes = [ip_network((whole[number], length), strict=False) for number, length in holes]
    left = [address for network in without([whole], [*holes, ip_network("::/0")]) for address in network]
    assert sorted(left) == [address for address in whole if not is_within(address, holes)]


@pytest.mark.parametrize(
    "change",
    [
        {"domain": "x\nnameserver 192.0.2.1"},
        {"networks": ["fd00::%a}/64"]},
        {"addresses": ["10.0.0.1/33"]},
        {"box_key": "x"},
    ],
)
def test_a_machine_refuses_a_map_with_anything_but_addresses_and_names(change):
    maps = _maps.Maps(Access(parse_policy(DEFAULT_TEXT, "f"), BOX, (), ()), BOX, Settings())
    place = maps.whole(device(1)).place
    assert View.of(Update(place)).domain == "beam.internal"
    with pytest.raises(BeamError):
        View.of(Update(msgspec.structs.replace(place, **change)))


def test_reconnection_backs_off_to_a_limit():
    waits = [wait for wait, _ in zip(delays(20), range(30), strict=False)]
    assert waits[0] <= 0.5 <= waits[2] <= 2
    assert all(10 <= wait <= 20 for wait in waits[6:])
    assert len(set(waits)) == 30
