"""The operator's certificate, ACME against pebble, and nginx in front."""

import json
import re
import sys
from pathlib import Path

import pytest
from cryptography.hazmat.primitives import serialization

from beamd._errors import BeamError
from beamd._settings._schema import Server, Settings, Tls
from beamd.coordinator._certificates import Certificates
from beamd.identity._certificate import load_own_tls, parse_tls
from beamd.identity._secrets import Secrets
from tests.lab.api import start
from tests.lab.certificates import DER, NAME, PEM, Issued, name_the_box, served, with_own_certificate
from tests.lab.hosts import wait_for
from tests.lab.machines import Machine
from tests.lab.manual import example
from tests.lab.network import BOX4, troubles
from tests.lab.traffic import exchange_files


def finding(box):
    findings = json.loads(box.host.attempt("beamd doctor --json").stdout)
    return next(f"{each['level']}: {each['detail']}" for each in findings if each["check"] == "certificate")


def test_a_certificate_is_read_in_the_forms_that_people_have():
    authority = Issued("authority")
    issued = Issued(f"*.{NAME}", authority)
    pem, key, form = issued.pem.encode(), issued.key_pem.encode(), serialization.PrivateFormat
    for chain, private in (
        (authority.pem.encode() + pem, key),
        (b"Bag Attributes\n" + key + pem,) * 2,
        (issued.pem.replace("\n", " \r\n").encode("utf-16"), b"\xef\xbb\xbf" + key),
        (
            issued.certificate.public_bytes(DER),
            issued.key.private_bytes(DER, form.TraditionalOpenSSL, serialization.NoEncryption()),
        ),
    ):
        assert (tls := parse_tls(chain, private, "c", "k")).leaf == issued.certificate
    assert [tls.covers(each) for each in (f"a.{NAME}", NAME, f"a.b.{NAME}")] == [True, False, False]
    for chain, private, cause in (
        (b"", key, "c holds no certificate"),
        (pem, pem, "k holds no private key"),
        (authority.pem.encode(), key, "not that of c"),
        (
            pem,
            issued.key.private_bytes(PEM, form.PKCS8, serialization.BestAvailableEncryption(b"x")),
            "passphrase",
        ),
    ):
        with pytest.raises(BeamError, match=cause):
            parse_tls(chain, private, "c", "k")


async def test_a_stale_certificate_from_acme_does_not_displace_a_good_one(tmp_path):
    files, authority = Secrets(tmp_path), Issued("authority")
    for name, issued in (
        ("own.pem", Issued(NAME, authority)),
        ("acme.pem", Issued(NAME, authority, days=-1)),
    ):
        (tmp_path / name).write_text(f"{Tls().acme_directory}\n{issued.pem}{issued.key_pem}")
    settings = Settings(server=Server(public_host=NAME), tls=Tls(certificate=tmp_path / "own.pem"))
    certificates = Certificates(load_own_tls(files, NAME), files, lambda: settings)
    await certificates.follow_settings()
    settings = Settings(server=settings.server, tls=Tls(acme=True))
    await certificates.follow_settings()
    assert certificates.source == "file"


def test_the_operators_certificate_is_taken_up_live_and_machines_follow(network):
    box, authority = start(network, f'server.public_host = "{NAME}"\n').box, Issued("authority")
    name_the_box(box.host, BOX4)
    laptop = Machine(name_the_box(network.client("laptop").host, BOX4)).join(box.run("invite create")).up()
    first, second = Issued(NAME, authority, days=3), Issued(NAME, authority)
    box.config.write_text(with_own_certificate(box, first))
    box.run("reload")
    assert served(laptop.host, BOX4, trusting=authority.pem) == first.certificate
    assert finding(box).startswith("warning: it expires")

    box.host.write("chain.pem", second.pem)  # as a renewal does it, one file after the other
    wait_for(lambda: "is not that of" in box.run("status"))
    assert (served(laptop.host, BOX4), list(troubles(box.host))) == (first.certificate, ["certificate"])
    box.host.write("key.pem", second.key_pem)
    wait_for(lambda: served(laptop.host, BOX4) == second.certificate)
    assert finding(box).startswith("ok: good until")
    laptop.run("set --full-tunnel")  # which has the running `beam`, with the oldest pin, connect anew
    wait_for(lambda: box.devices()["laptop"]["full_tunnel"])

    with_own_certificate(box, Issued(NAME, authority, days=-1))
    wait_for(lambda: finding(box).startswith("problem: it expired"))
    assert "You may invite" in laptop.run("invite list")
    (box.host.directory / "key.pem").unlink()
    box.stop()
    box.start()
    assert ("the self-signed certificate stays" in finding(box), "You may" in laptop.run("invite list")) == (
        True,
        True,
    )
    for settings, cause in (("tls.acme = true", "domain name"), ('tls.key = "/k"', "set tls.certificate")):
        box.config.write_text(settings)
        assert cause in box.refusal("reload")


def start_pebble(host, seconds):
    """Returns the process, and the file that its own HTTPS is trusted by."""
    own = Issued("localhost", authority := Issued("authority"))
    settings = {
        "listenAddress": "127.0.0.1:14000",
        "managementListenAddress": "127.0.0.1:15000",
        "certificate": str(host.write("pebble.pem", own.pem)),
        "privateKey": str(host.write("pebble.key", own.key_pem)),
        "httpPort": 80,
        "tlsPort": 443,
        "certificateValidityPeriod": seconds,
        "profiles": {"default": {"description": "", "validityPeriod": seconds}},
    }
    config = host.write("pebble.json", json.dumps({"pebble": settings}))
    pebble = host.spawn(f"pebble -config {config}", {"PEBBLE_VA_NOSLEEP": "1", "PEBBLE_WFE_NONCEREJECT": "0"})
    pebble.wait_until(lambda: "directory available" in pebble.log)
    return pebble, host.write("pebble-ca.pem", authority.pem)


def test_acme_issues_and_renews_and_a_failure_keeps_the_old_certificate(network):
    box = network.box
    pebble, trust = start_pebble(name_the_box(box.host, "127.0.0.1"), 15)
    root = box.host.run(f"curl -sS --cacert {trust} https://localhost:15000/roots/0")
    settings = f'server.public_host = "{NAME}"\n[tls]\nacme = true\nacme_email = "admin@example.org"\n'
    settings += f'acme_directory = "https://localhost:14000/dir"\nacme_ca_file = "{trust}"\n'
    start(network, settings + "acme_port = 8080\n")
    laptop = Machine(name_the_box(network.client("laptop").host, BOX4)).join(box.run("invite create"))
    wait_for(lambda: f"could not validate {NAME}" in box.process.log, 20)

    box.config.write_text(settings)
    box.run("reload")
    wait_for(lambda: "serving a certificate from ACME" in box.process.log, 20)
    first = served(laptop.host, BOX4, trusting=root)
    assert ":80 " not in box.host.run("ss -tln")
    wait_for(lambda: served(laptop.host, BOX4) != first, 30)
    pebble.stop()
    second = served(laptop.host, BOX4, trusting=root)
    assert (second.public_key() != first.public_key(), "You may invite" in laptop.run("invite list")) == (
        True,
        True,
    )
    assert second.not_valid_before_utc < first.not_valid_after_utc

    box.stop()
    box.start()
    wait_for(lambda: "ACME has failed" in box.process.log, 20)
    assert (served(laptop.host, BOX4), finding(box).startswith("problem: ACME has failed")) == (second, True)
    assert "PRIVATE" not in box.process.log


def test_the_manuals_nginx_recipe_carries_the_console_events_and_the_websocket_relay(network):
    box, issued = network.box, Issued(NAME, authority := Issued("authority"))
    start(network, example("tls", "trusted_proxies").replace("vpn.example.org", NAME))
    site = example("tls", "proxy_pass").replace("vpn.example.org", NAME)
    for name, text in (("fullchain.pem", issued.pem), ("privkey.pem", issued.key_pem)):
        site = re.sub(rf"/etc/\S+/{name}", str(box.host.write(name, text)), site)
    folders = "".join(
        f"{each}_temp_path /run/{each};" for each in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    config = box.host.write(
        "nginx.conf", f"daemon off; pid /run/nginx.pid; events {{}} http {{ {folders} {site} }}"
    )
    nginx = box.host.spawn([Path(sys.prefix, "nginx/usr/sbin/nginx"), "-e", "stderr", "-c", config])
    nginx.wait_until(lambda: ":443 " in box.host.run("ss -tln"))

    outside = network.client("laptop")
    laptop = Machine(name_the_box(outside.host, BOX4))
    laptop.host.env["SSL_CERT_FILE"] = str(trust := laptop.host.write("ca.pem", authority.pem))
    rule = "chain out { type filter hook output priority 0; meta l4proto udp drop; }"
    laptop.host.run(["nft", f"table inet block {{ {rule}; }}"])
    laptop.join(box.run("invite create")).up().wait_for_path("box", "websocket")
    exchange_files(laptop.host, box.host, box.addresses()[0], 2)
    box.run("device add phone")
    laptop.wait_for(lambda status: status["peers"])

    link = box.run("console").strip()
    page = laptop.host.run(
        ["curl", "-sSiL", "--cacert", trust, "-b", "", "-H", f"Origin: https://{NAME}", "-d", "", link]
    )
    assert (link.startswith(f"https://{NAME}/"), "; Secure;" in page, "<h1>Overview" in page) == (
        True,
        True,
        True,
    )
    assert f"from {outside.outer}, by link" in box.run("audit")
