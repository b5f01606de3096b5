"""beamd ban and unban."""

import click

from beamd._times import parse_duration
from beamd.cli._output import json_option, print_json, print_listing, warn
from beamd.cli._socket import call
from beamd.wire._admin import (
    AddBan,
    LiftBan,
    ListBans,
)
from beamd.wire._reports import BanOutcome
from beamd.wire._wavry import Ban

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
