"""The parsers that we wrote, each with sound samples and the errors that it may raise."""

import contextlib
import json
import os
from collections.abc import Callable
from ipaddress import ip_network
from pathlib import Path
from typing import NamedTuple

import cbor2
import dns.message
import trio
import trio.lowlevel

from beamd._errors import BeamError
from beamd._settings._load import parse_settings
from beamd._text import decode_text
from beamd._times import parse_duration
from beamd.client._scores import parse_scores
from beamd.coordinator._backup import read_backup
from beamd.coordinator._policy_file import parse_policy
from beamd.identity._certificate import parse_tls
from beamd.naming._resolver import Resolver
from beamd.relay._paseto import open_lease
from beamd.relay._sbrp_tokens import Grant, check_token, issue_token
from beamd.tokens._cbor_screen import screen_authenticator_data, screen_cbor
from beamd.wire import _names, _sbrp_frames
from beamd.wire._invites import Invite, Link
from beamd.wire._json import decode_json
from beamd.wire._relay_datagrams import Presentation
from beamd.wire._signing import verify_key_of
from beamd.wire._tokens import PrivateToken, PublicPass, parse_token
from beamd.wireguard import _uapi
from beamd.wireguard._server_file import parse_wg_quick
from beamd.wireguard._wg_easy_file import parse_wg_easy
from tests.lab.api import b64
from tests.lab.backups import pack_backup
from tests.lab.certificates import NAME, Issued

ETC, SEED, NOW = Path(__file__).parents[2] / "etc", b"s" * 32, 1.8e9
KEY = "AQIDBAUGBwgJCgsMDQ4PEBESExQVFhcYGRobHB0eHyA="
LINK = Link("vpn.example", 8443, Invite.signed(SEED, b"c" * 16, *["2026-01-01T00:00:00Z"] * 2), b"r" * 32)
POLICY = """[groups]\nadmins = ["laptop", "member:alice", "10.0.0.0/8"]\n[[allow]]\nname = "one"
source = "group:admins"\ndestination = ["*", "box", "fd00::7"]
protocol = ["tcp"]\nports = [445, "80-81"]\n"""
WG_QUICK = f"""[Interface]\nPrivateKey = {KEY}\nAddress = 10.8.0.1/24, fd08::1/64
ListenPort = 51820\nPostUp = x
# Client: Bob\n[Peer]\nPublicKey = {KEY}\nPresharedKey = {KEY}\nAllowedIPs = 10.8.0.2/32\nEndpoint = [::1]:5
PersistentKeepalive = 25\n"""
CLIENT = {"name": "a", "address": "10.8.0.2", "publicKey": KEY, "preSharedKey": KEY, "enabled": True}
WG_EASY = json.dumps({"server": {"privateKey": KEY, "address": "10.8.0.1"}, "clients": {"id": CLIENT}})
UAPI = (
    f"listen_port=1\nfwmark=2\npublic_key={'01' * 32}\nendpoint=[::1]:5\nallowed_ip=10.0.0.0/8\nremove=true"
)


class Target(NamedTuple):
    parse: Callable[[bytes], object]
    samples: list
    refusals: tuple = (BeamError,)

    @property
    def seeds(self):
        return [each.encode() if isinstance(each, str) else each for each in self.samples]

    def run(self, data):
        with contextlib.suppress(*self.refusals):
            self.parse(data)


def settings_samples():
    """Each line of the commented sample, alone."""
    section = None
    for line in (ETC / "beamd.toml").read_text().splitlines():
        section = line if line.startswith("[") else section
        if line.startswith("#") and not line.startswith("# ") and " = " in line and "key" not in line:
            yield f"{section}\n{line[1:]}\n"


def from_the_environment(data):
    name, _, value = os.fsdecode(data).partition("=")
    return parse_settings(Path("f"), b"", {name: value})


def name_in(data):
    for normalise in (_names.normalise_host, _names.normalise_domain, parse_duration):
        with contextlib.suppress(BeamError, ValueError):
            normalise(os.fsdecode(data))
    assert _names.is_plain_name(_names.free_name(os.fsdecode(data), lambda name: False))


def query(data):
    resolver = Resolver()
    resolver.names.set_zones("beam.internal", [ip_network("10.8.0.0/24")])
    resolver._forward = lambda *_: trio.sleep_until(0)  # so that no upstream is asked
    return trio.run(resolver._resolve, data, "10.8.0.2", 2)


def certificate():
    issued = Issued(NAME)
    return issued.pem + issued.key_pem


TARGETS = {
    "settings": Target(lambda data: parse_settings(Path("f"), data, {}), list(settings_samples())),
    "environment": Target(
        from_the_environment,
        ["BEAMD_SERVER_LISTEN=[::1]:8443", "BEAMD_DNS_UPSTREAMS=192.0.2.1:53,::1", "THRESHOLD=0.5"],
    ),
    "policy": Target(lambda data: parse_policy(decode_text(data), "f"), [POLICY]),
    "wg-quick": Target(lambda data: parse_wg_quick("f", decode_text(data)), [WG_QUICK]),
    "wg-easy": Target(lambda data: parse_wg_easy("f", decode_text(data)), [WG_EASY]),
    "scores": Target(lambda data: parse_scores(data, "f"), ['{"overall": 0.5, "disks": [1e3, "a"]}']),
    "certificate": Target(lambda data: parse_tls(data, data, "f", "g"), [certificate()]),
    "backup": Target(lambda data: read_backup(data, "f"), [pack_backup({"beamd.db": b"x"}, {"format": 1})]),
    "link": Target(lambda data: Link.parse(os.fsdecode(data)), [LINK.text, LINK.for_browsers]),
    "invite": Target(lambda data: Invite.parse(b64(data)).is_authentic(), [LINK.invite._packed()]),
    "names": Target(name_in, ["Zoë's phone", "https://vpn.example.org/", "1h30m"], ()),
    "json": Target(
        lambda data: decode_json(data, dict, "it", "mend it"), ['{"a": [1, {"b": "\\"\\u00e9"}]}']
    ),
    "token": Target(
        lambda data: parse_token(b64(data)).pack(),
        [
            PrivateToken(b"n" * 32, b"s" * 32, "kid", "issuer", b"a" * 32).pack(),
            PublicPass(b"n" * 32, b"k" * 32, "issuer", b"s" * 256).pack(),
        ],
    ),
    "lease": Target(
        lambda data: open_lease(data, [verify_key_of(SEED)]), [f"v4.public.{b64(bytes(99))}.e30"], ()
    ),
    "sbrp-token": Target(
        lambda data: check_token(os.fsdecode(data), {"k": verify_key_of(SEED)}, "box", None, NOW),
        [issue_token(Grant("nas:22", "nas:22"), SEED, "k", "box", NOW)],
    ),
    "sbrp-frame": Target(
        lambda data: _sbrp_frames.parse_frame(data, frozenset(_sbrp_frames.Kind)),
        [_sbrp_frames.pack_frame(_sbrp_frames.Kind.DATA, 1, b"payload"), _sbrp_frames.signal(1, 0)],
        (_sbrp_frames.FrameError,),
    ),
    "presentation": Target(Presentation.parse, [Presentation(1, b"token", b"c" * 16, b"s" * 64).pack()], ()),
    "cbor": Target(screen_cbor, [cbor2.dumps({"fmt": "none", "a": [1, -7, b"x" * 30, {}]})], (ValueError,)),
    "authenticator": Target(
        screen_authenticator_data,
        [bytes(32) + b"\x45" + bytes(20) + b"\0\2id" + cbor2.dumps({1: 2})],
        (ValueError,),
    ),
    "dns": Target(
        query,
        [
            dns.message.make_query(name, kind, use_edns=0, id=1).to_wire()
            for name, kind in (("box.beam.internal", "A"), ("2.0.8.10.in-addr.arpa", "PTR"))
        ],
        (),
    ),
    "control-socket": Target(
        lambda data: _uapi._parse(data.decode("ascii").split("\n")), [UAPI], (ValueError,)
    ),
}
