"""beamd member ..., ban and unban."""

from collections.abc import Iterator

import click

from beamd._times import parse_duration
from beamd.cli._output import json_option, print_json, print_listing, warn
from beamd.cli._socket import call
from beamd.wire._admin import (
    AddBan,
    AddMember,
    LiftBan,
    ListBans,
    ListMembers,
    ListPasskeys,
    RemoveMember,
    RemovePasskey,
    SetAllowance,
    SignOutMember,
)
from beamd.wire._reports import BanOutcome, MemberReport, PasskeyReport
from beamd.wire._wavry import Ban

_ALLOWANCE = click.IntRange(0, 10_000)


def _as_tree(reports: list[MemberReport]) -> Iterator[tuple[int, MemberReport]]:
    """Each with its depth, under its inviter."""
    invitees: dict[str | None, list[MemberReport]] = {}
    for report in reversed(reports):
        invitees.setdefault(report.inviter, []).append(report)
    stack = [(0, root) for root in invitees.get(None, ())]
    while stack:
        yield (top := stack.pop())
        stack += [(top[0] + 1, each) for each in invitees.get(top[1].name, ())]


@click.group()
def member() -> None:
    """Add, list and remove members, and let them invite others."""


@member.command("list")
@json_option
def list_members(as_json: bool) -> None:
    """List the members, each under their inviter."""
    tree = list(_as_tree(call(ListMembers(), list[MemberReport])))
    indents = {report.name: "  " * min(depth, 20) for depth, report in tree}
    print_listing(
        [report for _, report in tree],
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


_device_flag = click.option("--device", "kind", flag_value="device", help="TARGET is a device.")
_member_flag = click.option("--member", "kind", flag_value="member", help="TARGET is a member.")
_tree_flag = click.option(
    "--tree", is_flag=True, help="TARGET is a member; include all whom they brought in."
)


def _report(verb: str, outcome: BanOutcome, as_json: bool) -> None:
    if as_json:
        print_json(outcome)
    else:
        names = ", ".join(each.name or each.target_id for each in outcome.bans)
        click.echo(f"{verb} {names}, with {outcome.devices} device(s).")
    for warning in outcome.warnings:
        warn(warning)


@click.command()
@click.argument("target", required=False)
@_device_flag
@_member_flag
@_tree_flag
@click.option("--reason", metavar="TEXT", help="A note for yourself; the banned do not see it.")
@click.option("--expires", metavar="DURATION", help="Lift it after this long, as 12h or 30d. Default: never.")
@click.option("--list", "listing", is_flag=True, help="List the bans.")
@json_option
def ban(
    target: str | None,
    kind: str | None,
    tree: bool,
    reason: str | None,
    expires: str | None,
    listing: bool,
    as_json: bool,
) -> None:
    """Cut off a device or a member at once.

    TARGET is a device's name, a member's name or a Wavry id (after --, if it begins with a hyphen).
    Its tokens, sockets and tunnels end. Devices keep their names and addresses, and come back by
    themselves after `unban`.
    """
    if listing == (target is not None) or (tree and kind == "device"):
        raise click.UsageError("give either a TARGET or --list, and --tree only for a member")
    if target is None:
        print_listing(
            call(ListBans(), list[Ban]),
            as_json,
            ("ID", "TYPE", "TARGET", "SINCE", "UNTIL", "TREE", "REASON"),
            lambda b: (
                b.ban_id,
                b.target_type,
                b.name or b.target_id,
                b.created_at,
                b.expires_at,
                b.tree,
                b.reason,
            ),
            "No bans.",
        )
        return
    seconds = None if expires is None else parse_duration(expires)
    _report("Banned", call(AddBan(kind, target, tree, reason, seconds), BanOutcome), as_json)


@click.command()
@click.argument("target")
@_device_flag
@_member_flag
@_tree_flag
@json_option
def unban(target: str, kind: str | None, tree: bool, as_json: bool) -> None:
    """Lift a ban.

    TARGET is what was banned, or the ban's id.
    """
    _report("Unbanned", call(LiftBan(kind, target, tree), BanOutcome), as_json)
