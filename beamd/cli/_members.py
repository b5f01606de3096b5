"""beamd member ..."""

import click

from beamd.cli._output import json_option, print_listing
from beamd.cli._socket import call
from beamd.wire._admin import (
    AddMember,
    ListMembers,
    ListPasskeys,
    RemoveMember,
    RemovePasskey,
    SetAllowance,
    SignOutMember,
)
from beamd.wire._reports import MemberReport, PasskeyReport, as_tree

_ALLOWANCE = click.IntRange(0, 10_000)


@click.group()
def member() -> None:
    """Add, list and remove members, and let them invite others."""


@member.command("list")
@json_option
def list_members(as_json: bool) -> None:
    """List the members, each under their inviter."""
    tree = as_tree(call(ListMembers(), list[MemberReport]))
    indents = {report.name: "  " * min(depth, 20) for report, depth in tree}
    print_listing(
        [report for report, _ in tree],
        as_json,
        ("NAME", "DEVICES", "ALLOWANCE", "BANNED", "ADDED"),
        lambda r: (
            indents[r.name] + r.name,
            str(r.devices),
            str(r.allowance),
            "yes" if r.banned else "no",
            r.created_at,
        ),
    )


@member.command()
@click.argument("name")
@click.option(
    "--allowance", type=_ALLOWANCE, metavar="N", help="How many machines they may invite. Default: 0."
)
def add(name: str, allowance: int | None) -> None:
    """Add a member."""
    click.echo(f"Added {call(AddMember(name, allowance), MemberReport).name}.")


@member.command()
@click.argument("name")
@click.argument("count", type=_ALLOWANCE)
def allowance(name: str, count: int) -> None:
    """Set how many more machines a member may invite with `beam invite`."""
    report = call(SetAllowance(name, count), MemberReport)
    click.echo(f"{report.name} may invite {report.allowance} more machine(s).")


@member.command("sign-out")
@click.argument("name")
def sign_out(name: str) -> None:
    """Close a member's page, with its passkeys and its room for new devices. Their devices stay."""
    click.echo(f"Signed out, and closed {call(SignOutMember(name), int)} place(s) for a device.")


@member.command()
@click.argument("name")
@click.option("--with-devices", is_flag=True, help="Remove their devices too.")
def remove(name: str, with_devices: bool) -> None:
    """Remove a member and their invites. Those whom they invited stay."""
    report = call(RemoveMember(name, with_devices), MemberReport)
    click.echo(f"Removed {report.name} and {report.devices} device(s).")


@member.command()
@click.option("--remove", "passkey_id", metavar="ID", help="Remove that one.")
@json_option
def passkeys(passkey_id: str | None, as_json: bool) -> None:
    """List the members' passkeys, or remove one."""
    if passkey_id is not None:
        removed = call(RemovePasskey(passkey_id.strip()), PasskeyReport)
        click.echo(f"Removed a passkey of {removed.member}.", err=as_json)
        if not as_json:
            return
    print_listing(
        call(ListPasskeys(), list[PasskeyReport]),
        as_json,
        ("MEMBER", "USERNAME", "OPENS", "ENROLLED BY", "ADDED", "ID"),
        lambda r: (r.member, r.username, r.opens, r.maker, r.created_at, r.id),
        "No passkeys.",
    )
