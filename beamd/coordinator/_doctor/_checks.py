"""The checks, and the order in which they are reported."""

import contextlib
import shutil
import socket
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec

from beamd._errors import BeamError
from beamd._settings._load import load_settings, policy_path
from beamd._settings._schema import Settings
from beamd._times import format_time, parse_time
from beamd.coordinator._backup import check_state
from beamd.coordinator._box import DEFAULT_PORT, Box, choose_address, choose_address6, find_collision
from beamd.coordinator._certificates import FILE, OWN
from beamd.coordinator._doctor._finding import Finding, Level
from beamd.coordinator._doctor._firewalls import check_firewalls
from beamd.coordinator._policy_store import read_policy_file
from beamd.coordinator._public_host import find_public_host, public_host_warning
from beamd.host._clock import is_synchronised
from beamd.host._directory import as_owner_of
from beamd.host._forwarding import SWITCHES, read_setting
from beamd.host._links import claimed_networks, find_uplink
from beamd.host._tun import check_interface_name
from beamd.store._database import FILE_NAME
from beamd.wire._addresses import is_private
from beamd.wire._leases import EXIT, RELAY
from beamd.wire._reports import CertificateReport, StatusReport
from beamd.wireguard._sockets import UdpSockets

_CLOCK_TOLERANCE, _SOON = 120, 7 * 86400
_LEAST_FREE, _LITTLE_FREE = 64 << 20, 1 << 30


def _daemon(status: StatusReport | None, port: int, if_taken: str) -> Iterator[Finding]:
    if status is not None:
        elsewhere = status.certificate and status.certificate.problem
        yield from (Finding.of("daemon", "problem", each) for each in status.problems if each != elsewhere)
        yield Finding("daemon", "ok", f"beamd {status.version} is running")
        return
    remedy = "start it; if it stops again, `journalctl -u beamd` says why"
    yield Finding(
        "daemon", "problem", "beamd is not running, or does not answer", remedy, ("systemctl restart beamd",)
    )
    try:
        UdpSockets(port, offload=False).close()
    except OSError as error:
        yield Finding("daemon", "problem", f"UDP port {port}: {error.strerror}", if_taken)


def _forwarding(running: bool) -> Iterator[Finding]:
    if off := [version for version, switch in SWITCHES.items() if read_setting(switch) == "0"]:
        yield Finding(
            "forwarding",
            "problem",
            f"{' and '.join(f'IPv{version}' for version in off)} forwarding is off",
            "beamd could not turn it on; do it for this machine or container"
            if running
            else "beamd turns it on when it starts",
            tuple(f"sysctl -w net/{SWITCHES[version]}=1" for version in off if running),
        )
    else:
        yield Finding("forwarding", "ok", "on")


def _public_host(host: str | None, chosen: bool) -> Iterator[Finding]:
    """A private address that the operator chose may be meant, for a network inside a building."""
    if warning := public_host_warning(host):
        yield Finding.of("public host", "warning" if chosen else "problem", warning)
        return
    try:
        addresses = sorted({str(found[4][0]) for found in socket.getaddrinfo(host, None)})
    except OSError:
        raise BeamError(
            f"{host} does not resolve; add its DNS record, or correct server.public_host"
        ) from None
    if all(map(is_private, addresses)):
        remedy = "make sure that public DNS gives the router's address"
        yield Finding(
            "public host", "warning", f"{host} resolves here only to the private {addresses[0]}", remedy
        )
    else:
        yield Finding("public host", "ok", f"devices dial {host}")


def _subnets(box: Box, interface: str) -> Iterator[Finding]:
    if collision := find_collision(box.subnets, claimed_networks(ignoring=interface)):
        raise BeamError(f"{collision}; remove that route, or give its owner another range")
    yield Finding("subnet", "ok", f"{box.address.network} collides with no route")


def _clock(status: StatusReport | None, directory: Path) -> Iterator[Finding]:
    """No time server is asked. Files' times and the devices' own handshakes are the witnesses."""
    now = time.time()
    newest = max(path.stat().st_mtime for path in (Path(__file__), directory / FILE_NAME) if path.exists())
    lead = status.device_clock_lead_seconds if status else None

    def wrong(level: Level, detail: str) -> Finding:
        remedy = "turn on a time service: devices refuse handshakes from a clock that has gone back"
        return Finding("clock", level, detail, remedy, ("timedatectl set-ntp true",))

    if newest - now > _CLOCK_TOLERANCE:
        yield wrong(
            "problem", f"it reads {format_time(now)}, but beamd's files date from {format_time(newest)}"
        )
    elif lead is not None and abs(lead) > _CLOCK_TOLERANCE:
        yield wrong(
            "problem", f"it is {abs(lead)} s {'behind' if lead > 0 else 'ahead of'} the devices' clocks"
        )
    elif not is_synchronised():
        yield wrong("warning", "no time service is keeping it right")
    else:
        yield Finding("clock", "ok", "synchronised")


def _certificate(report: CertificateReport, host: str | None) -> Iterator[Finding]:
    left, remedy = (
        parse_time(report.expires_at) - time.time(),
        "renew it; beamd picks the new files up by itself",
    )
    if report.problem:
        yield Finding.of("certificate", "problem", report.problem)
    if report.source == OWN:
        yield Finding("certificate", "ok", "self-signed, which `beam` pins and browsers warn of")
    elif left <= 0:
        yield Finding(
            "certificate", "problem", f"it expired at {report.expires_at}", None if report.problem else remedy
        )
    elif not report.covers_public_host:
        yield Finding(
            "certificate", "warning", f"it is not for {host}", "get one that is, or browsers will warn"
        )
    elif report.source == FILE and left < _SOON:
        yield Finding("certificate", "warning", f"it expires at {report.expires_at}", remedy)
    else:
        yield Finding("certificate", "ok", f"good until {report.expires_at}")


def _disk(directory: Path) -> Iterator[Finding]:
    usage = shutil.disk_usage(next(each for each in (directory, *directory.parents) if each.exists()))
    detail = f"{usage.free >> 20} MiB free for {directory}"
    remedy = "free some space: on a full disk, no device can be added or removed"
    if usage.free < _LEAST_FREE:
        yield Finding("disk", "problem", detail, remedy)
    elif usage.free < min(_LITTLE_FREE, usage.total / 20):
        yield Finding("disk", "warning", detail, remedy)
    else:
        yield Finding("disk", "ok", detail)


@contextlib.contextmanager
def _reported(check: str, findings: list[Finding]) -> Iterator[None]:
    """One check's failure is its finding, and the rest still run."""
    try:
        yield
    except (BeamError, OSError) as error:
        findings.append(Finding.of(check, "problem", error))


def examine_satellite(config: Path | None, role: str, status: StatusReport | None) -> list[Finding]:
    """Blocks."""
    findings: list[Finding] = []
    with _reported("settings", findings):
        settings = load_settings(config)
        seats, uplink = (
            None if role == RELAY else settings.exit,
            find_uplink(ignoring=settings.exit.interface),
        )
        port = status.port if status else (seats or settings.relay).port
        if_taken = f"stop its owner, or set {'exit' if seats else 'relay'}.port"
        findings += Finding("settings", "ok", "valid"), *_daemon(status, port, if_taken)
        with _reported("firewall", findings):
            if uplink:
                findings += check_firewalls(
                    None, "", uplink, {}, None if seats else port, seats, is_exit=role == EXIT
                )
        findings += _forwarding(running=status is not None) if role == EXIT else ()
    return findings


def examine(
    config: Path | None, directory: Path, status: StatusReport | None, box: Box | None = None
) -> list[Finding]:
    """Blocks. Where the daemon is running, what it says overrides what the files say.

    The daemon itself gives its `box`, and is spared the check that copies the whole database.
    """
    findings: list[Finding] = []
    settings = Settings()
    with _reported("settings", findings):
        settings = load_settings(config)
        findings.append(Finding("settings", "ok", "valid"))
    with _reported("policy", findings):
        policy = read_policy_file(policy_path(config))
        findings.append(
            Finding("policy", "ok", f"valid, with {len(policy.rules)} rule(s)" if policy else "no file")
        )
    if not box and (directory / FILE_NAME).exists():
        with _reported("database", findings), as_owner_of(directory):
            box, count = check_state(directory)
            findings.append(Finding("database", "ok", f"sound, with {count} device(s)"))

    interface = check_interface_name(status.interface) if status else settings.wireguard.interface
    port = status.port if status else settings.wireguard.port or (box.port if box else DEFAULT_PORT)
    host = status.public_host if status else find_public_host(settings)
    listen = settings.server.listen
    tcp_ports = {} if listen.host in ("127.0.0.1", "::1") else {listen.port: "`beam` machines"}
    tcp_ports |= {settings.tls.acme_port: "ACME"} if settings.tls.acme else {}
    relay_port = status.relay_port if status else settings.relay.port if settings.relay.enabled else None
    uplink, seats = find_uplink(ignoring=interface), settings.exit if settings.exit.enabled else None
    likely = msgspec.structs.replace(box or Box(b"", port, choose_address([]), choose_address6()), port=port)
    checks: dict[str, Iterable[Finding]] = {
        "daemon": _daemon(
            status,
            port,
            "stop its owner (`beamd import` takes over a wg-quick server), or set wireguard.port",
        ),
        "public host": _public_host(host, chosen=host is not None and host == settings.server.public_host),
        "firewall": check_firewalls(likely, interface, uplink, tcp_ports, relay_port, seats)
        if uplink
        else (),
        "forwarding": _forwarding(running=status is not None),
        "subnet": _subnets(box, interface) if box else (),
        "certificate": _certificate(status.certificate, host) if status and status.certificate else (),
        "clock": _clock(status, directory),
        "disk": _disk(directory),
    }
    for check, results in checks.items():
        with _reported(check, findings):
            findings.extend(results)
    return findings
