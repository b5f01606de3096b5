"""beam status and ping."""

import time
from typing import TypeVar

import click

from beamd._errors import BeamError
from beamd.cli._exit import describe_exit, exit_status
from beamd.cli._output import ago, json_option, print_json, print_listing, print_table, size
from beamd.client import _state
from beamd.client._messages import GetStatus, Measure, PeerStatus, Request, Status
from beamd.client._state import state_directory
from beamd.host._command_call import NotRunningError, send_command
from beamd.host._echo import round_trip_to
from beamd.wire._addresses import join_host_port

_T = TypeVar("_T")


def _ask(request: Request, result: type[_T]) -> _T:
    return send_command(state_directory(), request, result, program="beam", start="beam up", patience=30)


def ask_agent(request: Request) -> Status:
    return _ask(request, Status)


@click.command()
@json_option
def status(as_json: bool) -> None:
    """Show this machine's place in the network, and its peers."""
    membership, seat = _state.read_membership(state_directory()), exit_status()
    try:
        report = ask_agent(GetStatus())
    except NotRunningError:
        if not seat:
            raise
        box, wishes = join_host_port(membership.host, membership.port), membership.wishes
        report = Status(
            membership.name, "down", box, "", None, None, None, wishes.full_tunnel, [], None, 0, 0, [], []
        )
    report.exit = seat
    if as_json:
        print_json(report)
        return
    offers = (
        f"{each.network} ({'routed' if each.approved else 'waiting for approval'})" for each in report.routes
    )
    fields = {
        "Name": ".".join(filter(None, (report.name, report.domain))),
        "State": report.state,
        "Epoch": f"{epoch.epoch_id}, {epoch.membership}: {epoch.reason}" if (epoch := report.epoch) else "",
        "Addresses": ", ".join(filter(None, (report.address, report.address6))),
        "Box": f"{report.box}, last handshake {ago(report.last_handshake)}",
        "Path to box": f"{report.box_path.path}: {report.box_path.reason}" if report.box_path else "",
        "Full tunnel": "yes" if report.full_tunnel else "no",
        "Offers": ", ".join(offers),
        "Traffic": f"{size(report.received_bytes)} received, {size(report.sent_bytes)} sent",
        "Exit": describe_exit(seat) if seat else "",
    }
    problems = (*report.problems, *(seat.problems if seat else ()))
    rows = [*fields.items(), *(("Problem", problem) for problem in problems)]
    print_table(None, (row for row in rows if row[1]))
    click.echo()
    print_listing(
        report.peers, False, ("PEER", "ADDRESS", "PATH", "ROUND TRIP", "REASON"), _peer_row, "No peers."
    )


def _peer_row(peer: PeerStatus) -> tuple[str | None, ...]:
    if peer.round_trip_ms is None:
        return peer.name, peer.address, peer.path if peer.path == "hub" else None, None, peer.reason
    return peer.name, peer.address, peer.path, f"{peer.round_trip_ms:.2f} ms", peer.reason


@click.command()
@click.argument("name")
@click.option(
    "--count",
    "-c",
    type=click.IntRange(1, 86400),
    default=4,
    metavar="N",
    help="How many, a second apart. Default: 4.",
)
@json_option
def ping(name: str, count: int, as_json: bool) -> None:
    """Find the path to a peer or to `box`, and time it.

    With --json, only the last answer is printed. The exit status is 1 if there is none.
    """
    _state.read_membership(state_directory())
    answered = None
    for number in range(count):
        time.sleep(1 if number else 0)
        peer = _ask(Measure(name.strip()), PeerStatus)
        is_unprobed = peer.path == "hub" or (peer.name == "box" and peer.round_trip_ms is None)
        if is_unprobed and (seconds := round_trip_to(peer.address, 3)):
            peer.round_trip_ms = round(seconds * 1000, 3)
        if peer.round_trip_ms is not None:
            answered = peer
            if not as_json:
                click.echo(
                    f"{peer.name} ({peer.address}): {peer.round_trip_ms:.2f} ms, {peer.path}: {peer.reason}"
                )
        elif answered and not as_json:
            click.echo(f"{peer.name} ({peer.address}): no answer")
    if not answered:
        cause = "the policy or its firewall may refuse ICMP" if peer.path == "hub" else peer.reason
        raise BeamError(f"{peer.name} does not answer ({cause}); check that it is connected")
    if as_json:
        print_json(answered)
