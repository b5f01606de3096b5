"""beamd policy ... and route ..."""

import sys
from pathlib import Path

import click

from beamd._text import decode_text, read_bytes
from beamd.cli._output import json_option, print_json, print_listing, warn
from beamd.cli._socket import call
from beamd.wire._admin import ApproveRoute, CheckPolicy, ListRoutes, Reload, RevokeRoute, ShowPolicy
from beamd.wire._permits import PROTOCOLS
from beamd.wire._reports import PolicyReport, RouteReport


@click.group()
def policy() -> None:
    """Check and show who may reach what."""


@policy.command()
@click.argument("source", required=False)
@click.argument("target", required=False, metavar="[DESTINATION[:PORT]]")
@click.option("--protocol", type=click.Choice(PROTOCOLS), help="Default: tcp with a port, icmp without.")
@click.option("--file", type=click.Path(path_type=Path, readable=False), help="Try this draft instead.")
@json_option
def check(
    source: str | None, target: str | None, protocol: str | None, file: Path | None, as_json: bool
) -> None:
    """Name the rule that decides a connection.

    Each end is a device's name, an address, `box` or `internet`. The exit status is 1 if the
    connection is refused. With no arguments, this checks the policy file for mistakes.
    """
    if source is not None and target is None:
        raise click.UsageError("give a destination too, as in: beamd policy check laptop nas:22")
    draft = (click.format_filename(file), decode_text(read_bytes(file, 1 << 20))) if file else None
    report = call(CheckPolicy(source, target, protocol, draft), PolicyReport)
    if as_json:
        print_json(report.verdict or {"rules": report.rules, "warnings": report.warnings})
    elif report.verdict:
        click.echo(f"{'Allowed' if report.verdict.allowed else 'Refused'}: {report.verdict.reason}.")
    else:
        click.echo(f"The policy is valid, with {report.rules} rule(s).")
    for warning in report.warnings:
        warn(warning)
    sys.exit(1 if report.verdict and not report.verdict.allowed else 0)


@policy.command()
def show() -> None:
    """Print the policy that is in force."""
    click.echo(call(ShowPolicy(), str).encode(), nl=False)


@policy.command("use-file")
def use_file() -> None:
    """Reload, and put the file in force in place of a policy that was edited in the console."""
    for warning in call(Reload(use_policy_file=True), list[str]):
        warn(warning)


@click.group()
def route() -> None:
    """Approve the subnets that devices offer."""


def _state(report: RouteReport) -> str:
    if report.offered:
        return "routed" if report.approved else "waiting for approval"
    return "approved, but not offered"


@route.command("list")
@json_option
def list_routes(as_json: bool) -> None:
    """List the subnets that are offered or approved."""
    print_listing(
        call(ListRoutes(), list[RouteReport]),
        as_json,
        ("DEVICE", "NETWORK", "STATE"),
        lambda r: (r.device, r.network, _state(r)),
        "No routes. A machine offers one with: beam set --offer-route NETWORK",
    )


@route.command()
@click.argument("device")
@click.argument("network")
def approve(device: str, network: str) -> None:
    """Route a subnet through a device."""
    report = call(ApproveRoute(device, network), RouteReport)
    if report.offered:
        click.echo(f"{report.network} is routed through {report.device}.")
    else:
        click.echo(
            f"Approved. It takes effect once {report.device} runs: beam set --offer-route {report.network}"
        )


@route.command()
@click.argument("device")
@click.argument("network")
def revoke(device: str, network: str) -> None:
    """Stop routing a subnet."""
    report = call(RevokeRoute(device, network), RouteReport)
    click.echo(f"{report.network} is no longer routed through {report.device}.")
