import re
from pathlib import Path

import msgspec
import pytest

from beamd._errors import BeamError
from beamd._settings._load import _READERS, parse_settings, reloadable_part
from beamd._settings._schema import Listen, Settings
from beamd.tokens._issuers import Trust, TrustedIssuers

ROOT = Path(__file__).parents[2]
SAMPLE = '# Zoë\n[server]\npublic_host = "vpn.example"\n\n[wireguard]\nport = 7000 # ours\n'


def parse(text="", **environment):
    return parse_settings(Path("beamd.toml"), text if isinstance(text, bytes) else text.encode(), environment)


def test_the_shipped_file_changes_nothing_and_shows_every_setting_validly():
    text = (ROOT / "etc/beamd.toml").read_text()
    assert parse(text) == Settings()
    shown = re.sub(r"^#(?=\w)", "", text, flags=re.M)
    tables = msgspec.toml.decode(shown)
    assert {f"{section}.{key}" for section in tables for key in tables[section]} == set(_READERS)
    assert parse(shown).server.listen == Settings().server.listen


def test_the_manual_lists_every_setting():
    assert set(re.findall(r"^\| `(\w+\.\w+)`", (ROOT / "docs/settings.md").read_text(), re.M)) == set(
        _READERS
    )


@pytest.mark.parametrize("typed", ["nan", "true", "1.5", "-0.1", "70", '"0,7"', '"70%"', "inf"])
def test_a_threshold_is_a_number_from_0_to_1(typed):
    with pytest.raises(BeamError, match="a number from 0 to 1"):
        parse(f"epoch.threshold = {typed}")
    assert [parse(f"epoch.threshold = {each}").epoch.threshold for each in (0, 1, 0.85)] == [0, 1, 0.85]


def test_the_environment_overrides_the_file():
    settings = parse(
        SAMPLE,
        BEAMD_WIREGUARD_PORT="7001",
        BEAMD_WIREGUARD_OFFLOAD="Off",
        BEAMD_WIREGUARD_LAN_NETWORKS="192.168.1.7/24, fd00::/64,",
        BEAMD_SERVER_LISTEN="[::1]:443",
        BEAMD_SERVER_PLAIN_LISTEN="",
        BEAMD_SERVER_ADMIN_KEY="b" * 32,
        ADMIN_API_KEY="a" * 32,
    )
    assert (settings.wireguard.port, settings.wireguard.offload) == (7001, False)
    assert list(map(str, settings.wireguard.lan_networks)) == ["192.168.1.0/24", "fd00::/64"]
    server = settings.server
    assert (server.public_host, server.listen, server.plain_listen) == (
        "vpn.example",
        Listen("::1", 443),
        None,
    )
    assert (server.admin_key, server.metrics_token) == ("b" * 32, None)
    assert "bbb" not in repr(settings)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_any_editor_may_have_saved_the_file(encoding, ending):
    settings = parse(SAMPLE.replace("\n", ending).encode(encoding))
    assert (settings.server.public_host, settings.wireguard.port) == ("vpn.example", 7000)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[wireguard]\n\nprot = 1", "line 3: unknown setting 'wireguard.prot'; did you mean wireguard.port?"),
        ("[wiregaurd]\nport = 1", "did you mean wireguard.port?"),
        ("public_host = 'a'", "line 1: unknown setting 'public_host'; did you mean server.public_host?"),
        ("[colours]", "unknown setting 'colours'"),
        (
            "[wireguard]\nport = 70000",
            "line 2: wireguard.port: 70000 will not do; give a whole number from 1 to 65535",
        ),
        ("wireguard.port = true", "True will not do"),
        ("wireguard.port = 1.5", "1.5 will not do"),
        ("wireguard.offload = 'maybe'", "give true or false"),
        ("wireguard.subnet = '10.0.0.0/31'", "from /8 to /30"),
        ("wireguard.subnet = '127.1.0.0/16'", "reserved"),
        ("wireguard.interface = 'a\" accept'", "cannot name an interface"),
        ("wireguard.lan_networks = ['fd00::%x } accept/64']", "is not a network"),
        ("wireguard.lan_networks = 5", "must be a list"),
        ("server.listen = 'everywhere'", "give a port"),
        ("server.public_host = 5", "must be text"),
        ("dns.upstreams = ['dns.example']", "not a resolver"),
        ("[server]\npublic_host = vpn.example", "(at line 2, column 15)"),
        ("[server]\npublic_host = 'bücher.example'".encode("cp1252"), "line 2: server.public_host"),
        ("a = " + "[" * 5000, "not valid TOML"),
    ],
)
def test_a_mistake_gets_one_line_with_its_place_and_remedy(text, message):
    with pytest.raises(BeamError, match=re.escape(message)) as raised:
        parse(text)
    assert str(raised.value).isprintable()


def test_a_refused_secret_is_not_repeated():
    with pytest.raises(BeamError, match=r"ADMIN_API_KEY: server\.admin_key: must be 32") as raised:
        parse(ADMIN_API_KEY="hunter2")
    assert "hunter2" not in str(raised.value)


def test_a_reload_holds_back_what_needs_a_restart():
    settings, waiting = reloadable_part(Settings(), parse(SAMPLE))
    assert (settings.server.public_host, settings.wireguard.port, waiting) == (
        "vpn.example",
        None,
        ["wireguard.port"],
    )


@pytest.mark.parametrize(
    ("url", "is_exposed"),
    [
        ("http://a.example", True),
        ("HTTP://a.example", True),
        ("HTTPS://a.example", False),
        ("http://[::1]", False),
    ],
)
def test_an_issuer_without_tls_is_warned_of_however_its_scheme_is_spelt(url, is_exposed):
    issuers = TrustedIssuers(None, Trust(parse(ISSUER_URL=url).tokens))
    assert bool(issuers.problems) == is_exposed
