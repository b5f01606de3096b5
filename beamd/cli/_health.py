"""beamd status, doctor, reload and console."""

import os
import sys

import click

from beamd._errors import BeamError
from beamd._settings._load import state_directory
from beamd._times import describe_duration
from beamd.cli._options import config_option
from beamd.cli._output import json_option, make_output_private, print_json, print_table, size, warn
from beamd.cli._socket import call, config_in_use, status_if_running
from beamd.client._satellite_state import read_attachment
from beamd.host._command_call import NoAnswerError
from beamd.host._directory import as_owner_of
from beamd.wire._addresses import join_host_port
from beamd.wire._admin import GetStatus, MakeConsoleLink, Reload
from beamd.wire._reports import StatusReport

_COLOURS = {"ok": "green", "warning": "yellow", "problem": "red"}


@click.command()
@json_option
def status(as_json: bool) -> None:
    """Show the box at a glance."""
    report = call(GetStatus(), StatusReport)
    if as_json:
        print_json(report)
        return
    endpoint = join_host_port(report.public_host, report.public_port) if report.public_host else "unknown"
    fields = {
        "beamd": f"{report.version}, running for {describe_duration(report.uptime_seconds)}",
        "Endpoint": f"{endpoint} (UDP)",
        "Interface": f"{report.interface}, {', '.join(report.addresses)}",
        "Public key": report.public_key,
        "HTTPS": report.listen,
        "Devices": f"{report.devices}, of which {report.devices_online} online",
        "Traffic": f"{size(report.received_bytes)} received, {size(report.sent_bytes)} sent",
    }
    if report.devices_gated:
        fields["Gated"] = f"{report.devices_gated}, of which {report.devices_quarantined} quarantined"
    relay = (
        f"UDP port {report.relay_port}, with {report.relay_sessions} session(s)"
        if report.relay_port
        else "off"
    )
    seats = f"UDP port {report.exit_port}, with {report.seats} seat(s)"
    if report.attached_to:
        role = report.role.capitalize() if report.exit_port else "Relay"
        fields = {"beamd": fields["beamd"], f"{role} of": report.attached_to, f"{role} id": report.public_key}
        fields |= {
            role: seats if report.exit_port else relay,
            "Traffic": f"{size(report.sent_bytes)} forwarded",
        }
    else:
        fields |= {"Relay": relay, "WebSocket relay": f"{report.sbrp_connections} connection(s)"}
        fields |= {"Exit": seats} if report.exit_port else {}
    print_table(None, [*fields.items(), *(("Problem", problem) for problem in report.problems)])


@click.command()
@config_option
@json_option
def doctor(as_json: bool) -> None:
    """Find silent faults, and print their remedies.

    It checks firewalls, forwarding, the public host, the subnet, the clock, the disk and the database,
    and changes nothing. The exit status is 1 if there is a problem, and 0 if there are only warnings.
    """
    from beamd.coordinator._doctor._checks import examine, examine_satellite

    if os.geteuid():
        raise BeamError("only root can read the firewall and the database; run this with sudo")
    try:
        report = status_if_running()
    except NoAnswerError:  # as good as down
        report = None
    with as_owner_of(state_directory()):
        attachment = read_attachment(state_directory())
    if attachment:
        findings = examine_satellite(config_in_use(report), attachment.role, report)
    else:
        findings = examine(config_in_use(report), state_directory(), report)
    if as_json:
        print_json(findings)
    for finding in () if as_json else findings:
        level = click.style(f"{finding.level:8}", fg=_COLOURS[finding.level])
        click.echo(f"{level} {finding.check}: {finding.detail}")
        if finding.remedy:
            click.echo(f"{'':9}Remedy: {finding.remedy}")
        for command in finding.commands:
            click.echo(f"{'':11}{command}")
    sys.exit(1 if any(finding.level == "problem" for finding in findings) else 0)


@click.command()
def reload() -> None:
    """Apply changed settings and policy, dropping no tunnel."""
    for warning in call(Reload(), list[str]):
        warn(warning)


@click.command()
def console() -> None:
    """Print a link that signs in to the web console, once, within 10 minutes."""
    link = call(MakeConsoleLink(), str)
    make_output_private()
    click.echo(link)
    if (
        sys.stdout.isatty()
        and (served := call(GetStatus(), StatusReport).certificate)
        and served.source == "self-signed"
    ):
        click.echo(
            f"\nA browser will warn of the box's self-signed certificate. Its SHA-256 is\n{served.sha256}"
        )
