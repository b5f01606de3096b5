"""beam pass ..."""

import sys
from collections import Counter

import click
import msgspec

from beamd._errors import BeamError
from beamd._text import printable
from beamd._times import format_time
from beamd.cli._output import json_option, make_output_private, print_listing
from beamd.client._state import read_membership, state_directory

_KINDS = click.Choice(["v4", "v5", "exit"], case_sensitive=False)


class _Holding(msgspec.Struct):
    kind: str
    key_id: str
    expires_at: str | None
    count: int
    fingerprint: str


@click.group("pass")
def passes() -> None:
    """Get and spend tokens that prove membership, and cannot be traced to you."""


@passes.command()
@click.option("--count", "-n", type=click.IntRange(1, 10_000), default=1, metavar="N", help="Default: 1.")
@click.option(
    "--kind", type=_KINDS, default="v4", help="Only the box can check v4, and anyone v5. Default: v4."
)
def get(count: int, kind: str) -> None:
    """Fetch passes into this machine's wallet.

    Fetch them well before they are needed: the box sees when each is issued, and when each is spent.
    """
    import trio

    from beamd.client._enrolment import open_session
    from beamd.client._passes import fetch_passes

    trio.run(fetch_passes, state_directory(), open_session(state_directory()), kind, count)
    click.echo(f"Got {count} {kind} pass(es).")


@passes.command("list")
@json_option
def list_passes(as_json: bool) -> None:
    """Count the passes in the wallet, by key. Every member should see the same fingerprint for a key."""
    from beamd.client._wallet import kind_of, read_wallet

    read_membership(state_directory())
    wallet = read_wallet(state_directory())
    held = Counter(
        (kind_of(each), each.key_id, each.expires_at, wallet.fingerprint(each)) for each in wallet.passes
    )
    print_listing(
        [
            _Holding(kind, key, format_time(ends) if ends else None, count, fingerprint)
            for (kind, key, ends, fingerprint), count in held.items()
        ],
        as_json,
        ("KIND", "COUNT", "EXPIRES", "FINGERPRINT", "KEY"),
        lambda each: (each.kind, str(each.count), each.expires_at, each.fingerprint, printable(each.key_id)),
        "No passes. Get some with: beam pass get",
    )


def _redeem(token: str) -> None:
    import trio

    from beamd.client._enrolment import open_session
    from beamd.client._passes import PinnedClient

    trio.run(trio.to_thread.run_sync, PinnedClient(open_session(state_directory()).https).redeem, token)


@passes.command()
@click.option("--kind", type=_KINDS, help="Default: the oldest v4 or v5.")
@click.option("--redeem", is_flag=True, help="Have the box verify it now, and print no token.")
def spend(kind: str | None, redeem: bool) -> None:
    """Take a pass out of the wallet, and print it for an app to redeem."""
    from beamd.client._wallet import changing_wallet
    from beamd.passes import PassError

    read_membership(state_directory())
    if redeem and kind == "exit":
        raise click.UsageError("an exit pass is redeemed only by `beam exit`")
    if sys.stdout is None:
        raise BeamError("standard output is closed, so the pass would be lost; send it to a pipe")
    refusal = None
    with changing_wallet(state_directory()) as wallet:
        if not (held := wallet.take(kind)):
            raise BeamError(
                f"the wallet has no such pass; run `beam pass get{f' --kind {kind}' if kind else ''}`"
            )
        try:
            if redeem:
                _redeem(held.token)
        except PassError as error:
            if error.status != 401:  # the box did not judge it, so it stays in the wallet
                raise
            refusal = error
    if refusal:
        raise BeamError(f"the box refused the pass, which is now out of the wallet: {refusal}")
    make_output_private()
    click.echo("The box accepted the pass." if redeem else held.token)
