"""beam exit, and what other commands need of it."""

import contextlib
import logging
import time

import click

from beamd._errors import BeamError
from beamd._log import start_logging
from beamd.cli._output import json_option, print_listing, size
from beamd.client._exit._files import folder_of, read_switch
from beamd.client._messages import Down, ExitStatus, GetStatus
from beamd.client._state import read_membership, state_directory
from beamd.host._command_call import NoAnswerError, NotRunningError, send_command
from beamd.host._directory import DirectoryBusyError, locked
from beamd.wire._names import is_region


def _ask(request: GetStatus | Down) -> ExitStatus:
    return send_command(
        folder_of(state_directory()), request, ExitStatus, program="beam", start="beam exit", patience=30
    )


def exit_status() -> ExitStatus | None:
    if not (interface := read_switch(folder := folder_of(state_directory()))):
        return None
    try:
        return _ask(GetStatus())
    except NotRunningError:
        from beamd.client._exit._switch import Switch

        return ExitStatus("blocked", interface) if Switch(folder, interface).is_raised() else None


def describe_exit(status: ExitStatus) -> str:
    if status.state == "blocked":
        return "not running, and its kill switch is up; run `beam exit`, or `beam down` to lift it"
    if status.state == "waiting":
        return f"waiting for a crowd: {status.waiting} of {status.floor}" if status.floor else "waiting"
    where = f" to {status.region}" if status.region else ""
    return (
        f"{status.hops} hop(s){where}, in a cohort of {status.cohort_size} "
        f"until {status.rotates_at}; {size(status.received_bytes)} received, {size(status.sent_bytes)} sent"
    )


def stop_exit() -> bool:
    """End `beam exit`, and lift its kill switch. Returns whether that was up."""
    if not (folder := folder_of(state_directory())).exists():
        return False
    from beamd.client._exit._run import lift_switch

    deadline = time.monotonic() + 20
    while time.monotonic() < deadline:
        with contextlib.suppress(DirectoryBusyError), locked(folder, "beam"):
            return lift_switch(folder)
        with contextlib.suppress(NotRunningError, NoAnswerError):  # it is starting or stopping
            _ask(Down())
        time.sleep(0.1)
    raise BeamError("`beam exit` does not stop; kill it, and run this again")


def _list_exits(as_json: bool) -> None:
    import trio

    from beamd.client._enrolment import open_session
    from beamd.client._exit._seat import Seat

    seat = Seat(state_directory(), open_session(state_directory()).https, resume=False)
    print_listing(
        trio.run(seat.catalogue).exits,
        as_json,
        ("REGION", "CAPACITY", "ROOM", "MOST HOPS"),
        lambda each: (each.region, str(each.capacity), "yes" if each.has_room else "no", str(each.max_hops)),
        "No exit is running.",
    )


@click.command("exit")
@click.option("--region", metavar="REGION", help="Where the exit must be. Default: wherever the crowd is.")
@click.option(
    "--hops",
    type=click.IntRange(1, 4),
    default=1,
    metavar="N",
    help="1 is the exit alone. With 2 to 4, forwarders hide this machine's address from it. Default: 1.",
)
@click.option("--list", "only_list", is_flag=True, help="Only list the exits.")
@json_option
def use_exit(region: str | None, hops: int, only_list: bool, as_json: bool) -> None:
    """Send all traffic through an exit whose records do not name you, and stay in the foreground.

    From its start until `beam down`, nothing else leaves this machine, even if it is stopped or killed.
    That cuts off the local network and any SSH session too.
    """
    import trio

    from beamd.client._exit._run import run_exit

    if as_json and not only_list:
        raise click.UsageError("--json goes with --list; `beam status --json` reports on a running exit")
    if region is not None and not is_region(region := region.strip()):
        raise BeamError(f"{region[:40]!r} is not a region; `beam exit --list` shows them")
    read_membership(directory := state_directory())
    if only_list:
        _list_exits(as_json)
        return
    start_logging(logging.INFO)
    with locked(folder_of(directory), "beam"):
        trio.run(run_exit, directory, region, hops)
