"""beamd keys ... and audit."""

import click

from beamd._times import parse_duration
from beamd.cli._output import json_option, print_listing
from beamd.cli._socket import call
from beamd.wire._admin import ListKeys, ReadAudit, Request, RetireKey, RotateKey
from beamd.wire._reports import AuditEntry, KeyReport


def _print_keys_after(request: Request, as_json: bool) -> None:
    print_listing(
        call(request, list[KeyReport]),
        as_json,
        ("ID", "PURPOSE", "STATUS", "CREATED", "RETIRES", "PUBLIC KEY"),
        lambda r: (
            r.id,
            r.purpose,
            r.status,
            r.created_at,
            r.retires_at,
            None if r.purpose in ("pass", "exit") else r.public_key,
        ),
    )


@click.group(invoke_without_command=True)
@json_option
@click.pass_context
def keys(context: click.Context, as_json: bool) -> None:
    """List, rotate and retire token and invite keys."""
    if context.invoked_subcommand is None:
        _print_keys_after(ListKeys(), as_json)


@keys.command("list")
@json_option
def list_keys(as_json: bool) -> None:
    """List the keys."""
    _print_keys_after(ListKeys(), as_json)


@keys.command()
@click.argument("purpose")
@click.option("--grace", metavar="DURATION", help="How long the old key stays good. 0s ends it now.")
@json_option
def rotate(purpose: str, grace: str | None, as_json: bool) -> None:
    """Make a new key for session, invite, lease, sbrp, cohort, voprf, pass or exit.

    By default the old key stays good for as long as anything that it signed.
    """
    _print_keys_after(RotateKey(purpose, None if grace is None else parse_duration(grace)), as_json)


@keys.command()
@click.argument("key_id", metavar="ID")
@json_option
def retire(key_id: str, as_json: bool) -> None:
    """End an old key now, with all that it signed."""
    _print_keys_after(RetireKey(key_id), as_json)


@click.command()
@click.option("--limit", type=click.IntRange(1, 40_000), metavar="N", default=50, help="Default: 50.")
@click.option("--action", metavar="ACTION", help="Only these, such as banned or device_joined.")
@click.option("--all", "everything", is_flag=True, help="Also the routine events of every epoch.")
@json_option
def audit(limit: int, action: str | None, everything: bool, as_json: bool) -> None:
    """Show the newest entries of the audit log."""
    print_listing(
        call(ReadAudit(limit, action, everything), list[AuditEntry]),
        as_json,
        ("TIME", "ACTION", "BY", "SUBJECT", "DETAILS"),
        lambda e: (e.at, e.action, e.actor, e.subject, e.details),
        "No entries.",
    )
