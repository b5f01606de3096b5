"""beamd relay ..., exit ..., attach and detach."""

import contextlib
import sys
from collections.abc import Iterator

import click

from beamd._errors import BeamError
from beamd._settings._load import load_settings, state_directory
from beamd.cli._options import config_option
from beamd.cli._output import json_option, print_listing
from beamd.cli._socket import call, comes_back, config_in_use, daemon_or_lock, status_if_running
from beamd.client._satellite_state import forget_attachment, is_attached
from beamd.host._directory import as_owner_of
from beamd.wire._addresses import join_host_port
from beamd.wire._admin import ChangeRole, ListExits, ListRelays, RemoveRelay
from beamd.wire._leases import RELAY, RelayReport
from beamd.wire._reports import ExitsReport, StatusReport


@click.group()
def relay() -> None:
    """List and remove UDP relays."""


@relay.command("list")
@json_option
def list_relays(as_json: bool) -> None:
    """List the box's own relay and those attached to it."""
    print_listing(
        call(ListRelays(), list[RelayReport]),
        as_json,
        ("ID", "STATUS", "ENDPOINT", "REGION", "SESSIONS", "FAILURES"),
        lambda r: (
            r.relay_id,
            f"{r.status} (own)" if r.own else r.status,
            ",".join(join_host_port(each.ip, each.port) for each in r.endpoints),
            r.region,
            f"{r.active_sessions}/{r.capacity.max_sessions}",
            str(r.reported_failures),
        ),
        "No relays.",
    )


@relay.command(context_settings={"ignore_unknown_options": True})  # an id may start with a hyphen
@click.argument("relay_id", metavar="ID")
def remove(relay_id: str) -> None:
    """Remove an attached machine, and move what it carries to the others."""
    click.echo(f"Removed {call(RemoveRelay(relay_id.strip()), RelayReport).relay_id}.")


@click.group("exit")
def exits() -> None:
    """List and remove exits and forwarders."""


@exits.command("list")
@json_option
def list_exits(as_json: bool) -> None:
    """List the exits and forwarders, and count their seats."""
    report = call(ListExits(), ExitsReport)
    print_listing(
        report.nodes,
        as_json,
        ("ID", "ROLE", "STATUS", "ENDPOINT", "REGION", "SEATS", "COHORT"),
        lambda each: (
            each.id,
            each.role,
            f"{each.status} (own)" if each.own else each.status,
            each.endpoint,
            each.region,
            f"{each.seats}/{each.capacity}",
            str(each.cohort_size or ""),
        ),
        "No exits. Set exit.enabled, or attach one with: beamd invite create --role exit",
    )
    if report.nodes and not as_json:
        click.echo(f"{report.waiting} peer(s) are waiting, and a cohort needs {report.floor}.")


exits.add_command(remove)


@contextlib.contextmanager
def _changing_role(*, attached: bool) -> Iterator[StatusReport | None]:
    """A running daemon restarts by itself once the block has changed its state directory."""
    with daemon_or_lock() as running:
        yield running
        if not running:
            return
        call(ChangeRole(), bool)
    if not comes_back(lambda: (status := status_if_running()) and bool(status.attached_to) == attached):
        raise BeamError("that is stored, but beamd has not started again; `journalctl -u beamd` says why")


@click.command()
@click.argument("link")
@config_option
def attach(link: str) -> None:
    """Make this machine a relay, a forwarder or an exit of another box.

    LINK comes from `beamd invite create --role ROLE` there; with -, it is read from standard input.
    From then on, `beamd serve` has that role alone.
    """
    import trio

    from beamd.client import _satellite
    from beamd.coordinator._backup import count_devices
    from beamd.wire._invites import Link

    parsed, directory = Link.read(link, sys.stdin), state_directory()
    with _changing_role(attached=True) as running:
        settings = load_settings(config_in_use(running))
        with as_owner_of(directory):
            if is_attached(directory):
                raise BeamError("this machine is attached already; run `beamd detach` first")
            if count := count_devices(directory):
                raise BeamError(
                    f"this box has {count} device(s), which would lose their network; "
                    "attach another machine, or set BEAMD_STATE_DIR to a new directory"
                )
            relay_id, role = trio.run(_satellite.attach, directory, parsed, settings)
    click.echo(f"Attached to {parsed.host} as the {role} {relay_id}.")
    start = "" if running else " To start it, run: sudo systemctl start beamd (or: sudo beamd serve)"
    click.echo(
        f"Let UDP port {(settings.relay if role == RELAY else settings.exit).port} reach this machine.{start}"
    )


@click.command()
def detach() -> None:
    """Stop serving another box, and be a box again.

    The other box's admin runs `beamd relay remove` or `beamd exit remove`.
    """
    directory = state_directory()
    if not is_attached(directory):
        raise BeamError("this machine is attached to no box; there is nothing to detach")
    with _changing_role(attached=False), as_owner_of(directory):
        forget_attachment(directory)
    click.echo("Detached.")
