"""The beam command. Each command imports the network stack only if it needs it, so that `status` is quick."""

import contextlib
import logging
import socket
import sys
import time
from pathlib import Path
from typing import TypeVar, Unpack

import click
import msgspec

from beamd import __version__
from beamd._errors import BeamError, cause_of
from beamd._log import start_logging
from beamd._times import parse_duration
from beamd.cli._attest import CheckOptions, amended_check, attest, check_options
from beamd.cli._beam_status import ask_agent, ping, status
from beamd.cli._exit import stop_exit, use_exit
from beamd.cli._invites import expires_option, print_invites, print_issued, uses_option
from beamd.cli._options import Commands
from beamd.cli._output import json_option, warn
from beamd.cli._passes import passes
from beamd.cli._ports import expose, forward
from beamd.client import _state
from beamd.client._messages import Down, GetStatus, SetCheck, SetWishes
from beamd.client._state import state_directory
from beamd.host._command_call import NoAnswerError, NotRunningError
from beamd.host._directory import DirectoryBusyError, locked
from beamd.wire._addresses import parse_route
from beamd.wire._names import normalise_name
from beamd.wire._network import MAX_OFFERS, InviteReport, IssuedInvite, MemberInvite, MemberInvites, Wishes

_T = TypeVar("_T")

_full_tunnel_option = click.option(
    "--full-tunnel/--no-full-tunnel", default=None, help="Send all of this machine's traffic through the box."
)
_offer_option = click.option(
    "--offer-route", "routes", metavar="NETWORK", multiple=True, help="Offer to route a LAN. May be repeated."
)


def _amended(wishes: Wishes, full_tunnel: bool | None, routes: tuple[str, ...] | None) -> Wishes:
    if routes and len(routes) > MAX_OFFERS:
        raise BeamError(f"a machine can offer at most {MAX_OFFERS} subnets; name fewer, or wider ones")
    offers = (
        wishes.routes if routes is None else tuple(dict.fromkeys(str(parse_route(each)) for each in routes))
    )
    return Wishes(wishes.full_tunnel if full_tunnel is None else full_tunnel, offers)


def _clear_unless_running() -> bool:
    from beamd.client._agent import clear_leftovers

    with contextlib.suppress(DirectoryBusyError), locked(state_directory(), "beam"):
        clear_leftovers(state_directory())
        return True
    return False


def _stop_agent() -> bool:
    """Returns whether anything was up. Either way, the host is as it was before `beam up` or `beam exit`."""
    was_running, deadline = stop_exit(), time.monotonic() + 20
    while not _clear_unless_running():
        if time.monotonic() > deadline:
            raise BeamError(f"the beam that is using {state_directory()} does not stop; kill it")
        with contextlib.suppress(NotRunningError, NoAnswerError):  # it is starting or stopping
            was_running = bool(ask_agent(Down()))
        time.sleep(0.1)
    return was_running


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, message="beam %(version)s")
def main() -> None:
    """Put this machine on a beamd network."""


@main.command()
@click.argument("link")
@click.option("--name", metavar="NAME", help="Its name on the network. Default: made from the host name.")
@_full_tunnel_option
@_offer_option
@check_options
def join(
    link: str,
    name: str | None,
    full_tunnel: bool | None,
    routes: tuple[str, ...],
    **options: Unpack[CheckOptions],
) -> None:
    """Join the network that an invite is for.

    With - for LINK, it is read from standard input, where other users of this machine cannot see it.
    """
    import trio

    from beamd.client import _enrolment
    from beamd.wire._invites import Link

    parsed = Link.read(link, sys.stdin)
    name = None if name is None else normalise_name(name, "device")
    wishes, directory = _amended(Wishes(), full_tunnel, routes), state_directory()
    check = amended_check(None, options)
    _state.refuse_if_joined(directory)
    with locked(directory, "beam"):
        host_name = socket.gethostname().partition(".")[0].encode("ascii", "ignore").decode() or "machine"
        place = trio.run(_enrolment.join, directory, parsed, name, host_name, wishes, check)
    click.echo(f"Joined as {place.name}.{place.domain}, at {place.addresses[0].partition('/')[0]}.")
    if place.gated:
        remedy = (
            "" if check else " Unless an attester reports for it, set one with `beam set --attest-command`."
        )
        click.echo(f"This machine is gated: it has the network only while it passes its check.{remedy}")
    service = "sudo systemctl start beam (or, in the foreground: sudo beam up)"
    has_unit = Path("/lib/systemd/system/beam.service").exists()
    click.echo(f"To connect, run: {service if has_unit else 'sudo beam up'}")


@main.command()
@_full_tunnel_option
@_offer_option
@click.option("--verbose", is_flag=True, help="Log each handshake too.")
@check_options
def up(
    full_tunnel: bool | None, routes: tuple[str, ...], verbose: bool, **options: Unpack[CheckOptions]
) -> None:
    """Connect, and stay in the foreground.

    Options hold for this run; `beam set` stores them. Ctrl-C, SIGTERM or `beam down` ends it.
    """
    import trio

    from beamd.client._agent import run_agent

    start_logging(logging.DEBUG if verbose else logging.INFO)
    stored = _state.read_membership(directory := state_directory())
    wishes, check = _amended(stored.wishes, full_tunnel, routes or None), amended_check(stored.check, options)
    if routes:
        _state.check_offers(directory, wishes)
    with locked(directory, "beam"):
        trio.run(run_agent, directory, msgspec.structs.replace(stored, wishes=wishes, check=check))


@main.command()
@click.option(
    "--leftovers", is_flag=True, help="Only clear what a crash of `beam up` left, and print nothing."
)
def down(leftovers: bool) -> None:
    """Disconnect, lift any kill switch, and leave this machine's network as it was."""
    has_state = state_directory().exists()
    if not leftovers:
        click.echo("Disconnected." if has_state and _stop_agent() else "beam was not running.")
    elif has_state:
        _clear_unless_running()


@main.command("set")
@_full_tunnel_option
@_offer_option
@click.option("--no-routes", is_flag=True, help="Offer no subnet any more.")
@check_options
def set_wishes(
    full_tunnel: bool | None, routes: tuple[str, ...], no_routes: bool, **options: Unpack[CheckOptions]
) -> None:
    """Store settings, and apply them at once.

    The subnets given replace those offered before.
    """
    sets_wishes = full_tunnel is not None or routes or no_routes
    sets_check = any(each is not None for each in options.values())
    if (routes and no_routes) or not (sets_wishes or sets_check):
        raise click.UsageError(
            "give --full-tunnel or --no-full-tunnel, either --offer-route or --no-routes, or --attest-command"
        )
    directory, offers = state_directory(), None if not (routes or no_routes) else routes
    membership = _state.read_membership(directory)
    stored, check = _amended(membership.wishes, full_tunnel, offers), amended_check(membership.check, options)
    if routes:
        _state.check_offers(directory, stored)
    try:
        with locked(directory, "beam"):
            _state.save_membership(directory, msgspec.structs.replace(membership, wishes=stored, check=check))
    except DirectoryBusyError:
        running = ask_agent(SetCheck(check) if sets_check else GetStatus())
        live = Wishes(running.full_tunnel, tuple(each.network for each in running.routes))
        if sets_wishes:
            ask_agent(SetWishes(stored, _amended(live, full_tunnel, offers)))
    for route in stored.routes if routes else ():
        click.echo(
            f"Offered {route}. The admin approves it with: beamd route approve {membership.name} {route}"
        )


@main.command()
@click.option("--force", is_flag=True, help="Forget the network even if the box cannot be told.")
def leave(force: bool) -> None:
    """Have the box remove this machine, and delete its keys."""
    import trio

    from beamd.client import _enrolment

    directory = state_directory()
    if not (force and directory.exists()):
        _state.read_membership(directory)
    try:
        trio.run(_enrolment.sign_out, directory)
    except BeamError as error:
        if not force:
            raise BeamError(f"{error}. Nothing has changed; `beam leave --force` leaves anyway") from None
        warn(f"the box was not told, so ask its admin to remove this device: {cause_of(error)}")
    _stop_agent()
    with locked(directory, "beam"):
        _state.forget(directory)
    click.echo("Left the network.")


def _call_box(method: str, path: str, body: object, result: type[_T]) -> _T:
    import trio

    from beamd.client._enrolment import open_session

    return trio.run(open_session(state_directory()).call, method, path, body, result)


for command in (status, ping, expose, forward, attest, passes, use_exit):
    main.add_command(command)


@main.group()
def invite() -> None:
    """Invite others, within the allowance that the admin gave you."""


@invite.command()
@click.option("--own", is_flag=True, help="For another machine of your own, not a new member's.")
@uses_option
@expires_option
@json_option
def create(own: bool, uses: int, expires: str, as_json: bool) -> None:
    """Print a link with which another machine joins."""
    request = MemberInvite(uses, parse_duration(expires), own)
    print_issued(_call_box("POST", "/v1/invites", request, IssuedInvite), as_json)


@invite.command("list")
@json_option
def list_invites(as_json: bool) -> None:
    """List your invites."""
    yours = _call_box("GET", "/v1/invites", None, MemberInvites)
    print_invites(yours.invites, as_json)
    if not as_json:
        click.echo(f"You may invite {yours.allowance} more machine(s).")


@invite.command()
@click.argument("invite_id", metavar="ID")
def revoke(invite_id: str) -> None:
    """Close an invite, and get its unspent uses back."""
    if not (invite_id.isascii() and invite_id.isalnum()):
        raise BeamError("that is not an invite's id; `beam invite list` shows the ids")
    click.echo(f"Revoked {_call_box('DELETE', f'/v1/invites/{invite_id}', None, InviteReport).id}.")
