"""`beam exit`: raises the switch, makes sure that a seat can be had, and runs its parts."""

import contextlib
import logging
from pathlib import Path

import trio

from beamd._backoff import delays
from beamd._errors import BeamError, RefusedError, ungrouped
from beamd.client import _state
from beamd.client._dialling import OUTSIDE_MARK, UnreachableError
from beamd.client._enrolment import open_session
from beamd.client._environment import exit_interface_of, interface_name, stop_signals, wants_dns
from beamd.client._exit import _files
from beamd.client._exit._ahead import keep_a_pass_ahead
from beamd.client._exit._rider import Rider
from beamd.client._exit._seat import Seat
from beamd.client._exit._shelter import Shelter
from beamd.client._exit._switch import Opening, Switch
from beamd.client._messages import Down, ExitStatus, GetStatus
from beamd.client._names import Names, clear_leftover
from beamd.client._view import View
from beamd.host._command_socket import open_command_socket, serve_commands
from beamd.host._systemd import notify
from beamd.wire._addresses import Address, Network
from beamd.wire._bibeam import MTU, Catalogue
from beamd.wireguard._interface import Interface

_log = logging.getLogger(__name__)

_FULL_TUNNEL = "`beam set --full-tunnel` sends all traffic through the box, under this machine's name"
_LOOKUP_SECONDS = 2


def _check(catalogue: Catalogue, region: str | None, hops: int) -> None:
    if catalogue.too_small:
        raise BeamError(f"this network is too small to gather a crowd of {catalogue.floor}; {_FULL_TUNNEL}")
    if not catalogue.exits:
        raise BeamError(f"this network has no exit running; ask the admin for one, or {_FULL_TUNNEL}")
    if not (exits := [each for each in catalogue.exits if region in (None, each.region)]):
        regions = ", ".join(sorted({each.region for each in catalogue.exits if each.region})[:20])
        remedy = f"choose among {regions}" if regions else "leave --region out"
        raise BeamError(f"no exit is in the region {region}; {remedy}")
    if hops > (most := max(each.max_hops for each in exits)):
        raise BeamError(f"there are too few forwarders for {hops} hops; give --hops {most}, or ask the admin")
    if catalogue.few_members:
        _log.warning(
            "this network has under %d members, so a crowd may never gather; %s",
            catalogue.floor,
            _FULL_TUNNEL,
        )


async def _box_addresses(seat: Seat, *, may_look_up: bool) -> tuple[Address, ...]:
    """Under the switch no name resolves, so the box is where it was last seen, or is found now."""
    found: list[Address] = []
    with trio.move_on_after(_LOOKUP_SECONDS):
        async with contextlib.aclosing(seat.https.dialler.addresses()) as addresses:  # type: ignore[type-var]
            async for address in addresses:
                found.append(address)
                if not may_look_up:
                    break
    return tuple(found)


def _mesh_subnets(directory: Path) -> tuple[Network, ...]:
    with contextlib.suppress(BeamError):
        if memory := _state.read_memory(directory):
            return tuple(View.of(memory.network).subnets)
    return ()


async def _get_seated(seat: Seat, region: str | None, hops: int, *, is_resuming: bool) -> None:
    """It waits for a box that is out of reach. A machine that was already under the switch has no better
    choice than to wait for anything else too."""
    told = ""
    for delay in delays(10):
        try:
            _check(await seat.catalogue(), region, hops)
            return await seat.take()
        except BeamError as error:
            may_pass = isinstance(error, RefusedError) and error.code in (
                "rate.limited",
                "token.invalid",
                "internal",
            )
            if not (is_resuming or may_pass or isinstance(error, UnreachableError)):
                raise
            if str(error) != told:
                _log.warning("%s", told := str(error))
        await trio.sleep(delay)
    return None


def lift_switch(folder: Path) -> bool:
    """Blocks. Hold the folder's lock. Returns whether it was raised."""
    if not (name := _files.read_switch(folder)):
        return False
    was_raised = (switch := Switch(folder, name)).is_raised()
    clear_leftover(name)
    switch.lift()
    return was_raised


async def run_exit(directory: Path, region: str | None, hops: int) -> None:
    """Until a signal or `beam down`. Hold the folder's lock. The switch stays, however this ends, unless
    it was raised here and no seat was to be had."""
    folder, has_dns = _files.folder_of(directory), wants_dns()
    name = _files.read_switch(folder) or exit_interface_of(interface_name())
    with (
        ungrouped(),
        trio.open_signal_receiver(*stop_signals()) as signals,
        contextlib.ExitStack() as cleanup,
    ):
        interface, switch = (
            cleanup.enter_context(Interface(name, offload=True, mtu=MTU)),
            Switch(folder, name),
        )
        interface.set_fwmark(OUTSIDE_MARK)
        interface.listen(0)
        was_raised = switch.is_raised()
        seat = Seat(directory, open_session(directory).https, resume=was_raised)
        box = await _box_addresses(seat, may_look_up=not was_raised)
        opening = Opening(box, interface_name(), _mesh_subnets(directory), interface.port)
        switch.match_rules(opening)
        _log.info("the kill switch is up, and stays until `beam down`")
        clear_leftover(name)
        shelter = Shelter(interface, switch, opening, Names(name) if has_dns else None)
        rider, refusal = Rider(seat, interface, shelter, region, hops), None

        async def handle(request: GetStatus | Down) -> ExitStatus:
            if isinstance(request, Down):
                nursery.cancel_scope.deadline = trio.current_time() + 0.1  # for the answer to get out
            return rider.status()

        async def ride() -> None:
            nonlocal refusal
            try:
                await _get_seated(seat, region, hops, is_resuming=was_raised)
            except BeamError as error:
                refusal = error
                nursery.cancel_scope.cancel()
            else:
                await rider.run()

        commands = cleanup.enter_context(contextlib.closing(open_command_socket(folder)))
        async with trio.open_nursery() as nursery:
            for task in (interface.run, shelter.run, ride):
                nursery.start_soon(task)
            nursery.start_soon(keep_a_pass_ahead, directory)
            nursery.start_soon(serve_commands, commands, GetStatus | Down, handle)
            notify("READY=1")
            await anext(signals)
            nursery.cancel_scope.cancel()
        await rider.leave()
    if refusal:
        lift_switch(folder)
        raise BeamError(f"{refusal}. The kill switch is down again")
    _log.info("left the exit; this machine stays offline until `beam down`, or `beam exit` again")
