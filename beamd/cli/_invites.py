"""beamd invite ..."""

import sys

import click

from beamd._errors import BeamError
from beamd._text import with_article
from beamd._times import parse_duration
from beamd.cli._attester_keys import read_public_key
from beamd.cli._epochs import attester_option
from beamd.cli._output import json_option, make_output_private, print_json, print_listing, warn
from beamd.cli._socket import call
from beamd.wire._admin import CreateInvite, ListInvites, RevokeInvite, ShowInvite
from beamd.wire._network import InviteReport, IssuedInvite

uses_option = click.option(
    "--uses",
    type=click.IntRange(1, 65536),
    metavar="N",
    default=1,
    help="How many machines it admits. Default: 1.",
)
expires_option = click.option(
    "--expires", metavar="DURATION", default="7d", help="How long it lasts, as 12h or 30d. Default: 7d."
)


def print_issued(issued: IssuedInvite, as_json: bool) -> None:
    """A pipe or file gets the link alone."""
    report = issued.invite
    make_output_private()
    if as_json:
        print_json(issued)
    elif sys.stdout.isatty():
        click.echo(
            f"Invite {report.id} admits {report.uses - report.used} machine(s) until {report.expires_at}."
        )
        click.echo("Whoever has the link can join, so send it privately. On the machine, run:\n")
        join = f"beam join '{issued.link}' --name {report.name or 'NAME'}"
        click.echo(
            f"    sudo {join}\n" if report.role == "device" else f"    sudo beamd attach '{issued.link}'\n"
        )
        if issued.browser_link:
            click.echo(f"Or, for a phone, open this in its browser:\n\n    {issued.browser_link}\n")
    else:
        click.echo(issued.link)
    for warning in issued.warnings:
        warn(warning)


def print_invites(reports: list[InviteReport], as_json: bool) -> None:
    print_listing(
        reports,
        as_json,
        ("ID", "STATE", "USED", "FOR", "INVITER", "GROUPS", "EXPIRES"),
        lambda r: (
            r.id,
            r.state + ", gated" * r.gated,
            f"{r.used}/{r.uses}",
            (r.member or "(new members)") if r.role == "device" else f"({r.role})",
            r.inviter,
            ",".join(r.groups),
            r.expires_at,
        ),
        "No invites.",
    )


@click.group()
def invite() -> None:
    """Create, list, show and revoke invites."""


@invite.command()
@click.option(
    "--member", metavar="MEMBER", help="Whose devices join; a new name adds a member. Default: the owner."
)
@click.option("--new-members", is_flag=True, help="Each use adds a member, with --member as their inviter.")
@uses_option
@expires_option
@click.option(
    "--group", "groups", metavar="GROUP", multiple=True, help="Put its devices in a group. May be repeated."
)
@click.option(
    "--name", metavar="NAME", help="Fix the device's name. A name that the policy mentions needs this."
)
@click.option("--gated", is_flag=True, help="Its devices have the network only while they pass checks.")
@attester_option
@click.option(
    "--role",
    type=click.Choice(["device", "relay", "forwarder", "exit"]),
    default="device",
    help="Any other role's link is for `beamd attach`. Default: device.",
)
@json_option
def create(
    member: str | None,
    new_members: bool,
    uses: int,
    expires: str,
    groups: tuple[str, ...],
    name: str | None,
    gated: bool,
    attester: str | None,
    role: str,
    as_json: bool,
) -> None:
    """Print a link with which `beam join` adds a Linux machine."""
    if sys.stdout is None:
        raise BeamError("standard output is closed, so the link would be lost; send it to a file")
    if role != "device" and (member or new_members or groups or name or gated):
        raise click.UsageError(f"{with_article(role)} is no device, so it has no member, group, name or gate")
    if attester is not None and not gated:
        raise click.UsageError("only a gated device has an attester; add --gated")
    request = CreateInvite(
        member,
        new_members,
        name,
        list(groups),
        uses,
        parse_duration(expires),
        None if role == "device" else role,
        gated,
        None if attester is None else read_public_key(attester),
    )
    print_issued(call(request, IssuedInvite), as_json)


@invite.command("list")
@json_option
def list_invites(as_json: bool) -> None:
    """List the invites, without their links."""
    print_invites(call(ListInvites(), list[InviteReport]), as_json)


@invite.command()
@click.argument("invite_id", metavar="ID")
@json_option
def show(invite_id: str, as_json: bool) -> None:
    """Print an open invite's link again."""
    print_issued(call(ShowInvite(invite_id.strip()), IssuedInvite), as_json)


@invite.command()
@click.argument("id_or_link", metavar="ID|LINK")
def revoke(id_or_link: str) -> None:
    """Close an invite. Devices that it admitted stay."""
    report = call(RevokeInvite(id_or_link.strip()), InviteReport)
    click.echo(f"Revoked {report.id}, which had admitted {report.used} device(s).")
