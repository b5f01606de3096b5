"""`beam up`: one nursery that follows the box, keeps the tunnel to match, and answers commands."""

import contextlib
import logging
from pathlib import Path

import msgspec
import trio

from beamd._errors import BeamError, RefusedError, ungrouped
from beamd._times import format_time
from beamd.client import _state
from beamd.client._attesting import Attester
from beamd.client._enrolment import open_session
from beamd.client._environment import interface_name, relay_region, stop_signals, wants_dns
from beamd.client._exit._ahead import keep_a_pass_ahead
from beamd.client._following import Follower
from beamd.client._machine import MTU, Machine, networks_through_tunnel
from beamd.client._mesh import Mesh
from beamd.client._messages import (
    Down,
    GetStatus,
    Measure,
    PeerStatus,
    Request,
    RouteStatus,
    SetCheck,
    SetWishes,
    Status,
)
from beamd.client._names import Names, clear_leftover
from beamd.client._peer_reports import measure, report_box, report_peers
from beamd.client._roster import Plan
from beamd.client._state import Keys, Membership, Memory
from beamd.client._surroundings import Surroundings
from beamd.client._tunnel import Tunnel
from beamd.client._view import View
from beamd.host._changes import FIREWALL, NETWORK, Doorbell
from beamd.host._command_socket import open_command_socket, serve_commands
from beamd.host._links import find_uplink, own_addresses
from beamd.host._systemd import feed_watchdog, notify
from beamd.host._tun import check_interface_name
from beamd.sbrp import public_key
from beamd.wire._base64 import encode_bytes
from beamd.wire._epochs import EpochNews
from beamd.wire._network import Update
from beamd.wire._sbrp_api import derive_sbrp_seed
from beamd.wireguard._constants import NO_KEY, REJECT_AFTER_TIME
from beamd.wireguard._control import open_control_socket, serve_control_socket
from beamd.wireguard._interface import Interface
from beamd.wireguard._loop import now

_log = logging.getLogger(__name__)

_SHUT_OUT = {"user_banned": "banned", "relay_banned": "banned", "not_found": "removed"}
_SAVE_SECONDS = 5


def _listen(interface: Interface, memory: Memory | None) -> None:
    """On the same port as last time, if that is free, where peers and NATs still expect this machine."""
    try:
        interface.listen(memory.port if memory else 0)
    except (OSError, OverflowError):
        interface.listen(0)


class _Agent:
    def __init__(self, directory: Path, options: Membership, interface: Interface, machine: Machine) -> None:
        """`options` are those of this run, which may differ from the stored."""
        self.stop = trio.CancelScope()
        self._directory, self._membership = directory, _state.read_membership(directory)
        _listen(interface, memory := _state.read_memory(directory))
        self._session = open_session(directory)
        self._attester = Attester(self._session, options.name, options.check)
        self._names = Names(interface.name) if wants_dns() else None
        self._around, keys = Surroundings(interface, self._session, relay_region()), Keys.read(directory)
        self._mesh = Mesh(self._around, self._membership.name, keys)
        self._mesh.roster.on_direct = lambda: self._unsaved.set()
        self._mesh.roster.on_box_initiation = self._box_is_back
        self._tunnel = Tunnel(interface, machine, self._names, self._mesh.roster.repair)
        sbrp_key = encode_bytes(public_key(derive_sbrp_seed(keys.identity)))
        self._follower = Follower(
            self._session,
            options.wishes,
            sbrp_key,
            self._mesh.pair_keys.ask_afresh,
            self._take_map,
            self._take_notice,
            self._take_failure,
        )
        self._network = Update()
        self._view: View | None = None
        self._failure: str | None = None
        self._shut_out: str | None = None
        self._unsaved = trio.Event()
        with contextlib.suppress(BeamError):
            if memory:
                self._mesh.roster.last_direct = memory.direct
                self._adopt(memory.network)

    def _adopt(self, network: Update) -> None:
        self._view, self._network = View.of(network), network
        self._session.https.dialler.inside = self._view.box_addresses
        if not self._is_gated:
            self._attester.forget()
            self._mesh.roster.set_box_key(NO_KEY)
        self._pass_on()

    @property
    def _is_gated(self) -> bool:
        return bool(self._network.place and self._network.place.gated)

    @property
    def _is_admitted(self) -> bool:
        """The epoch's keys are never stored, so a gated machine starts without the network."""
        return not self._shut_out and self._attester.box_key is not None

    def _box_is_back(self) -> None:
        """It has a new key since its restart, and only the socket can bring that."""
        if self._is_gated and not self._follower.connected:
            self._follower.nudge()

    def _pass_on(self) -> None:
        if self._view and (endpoint := self._session.https.dialler.address):
            wishes = self._follower.wishes
            # Whatever the box says, or last said, the machine routes only what it offers now.
            view = self._view._replace(
                routes=[each for each in self._view.routes if str(each) in wishes.routes]
            )
            self._tunnel.want(view, full_tunnel=wishes.full_tunnel, admitted=self._is_admitted)
            networks = networks_through_tunnel(view, full_tunnel=wishes.full_tunnel)
            plan = Plan(
                view.box_key,
                (endpoint, view.box_port),
                view.box_sbrp_key,
                networks,
                self._network.peers,
                self._is_gated,
            )
            self._around.subnets = view.subnets
            self._mesh.roster.match(plan if self._is_admitted else None)

    def _take_notice(self, notice: Update) -> None:
        if notice.epoch:
            self._take_epoch(notice.epoch)
        self._mesh.take_notice(notice.offers, is_called=notice.call)

    def _take_epoch(self, news: EpochNews) -> None:
        was_admitted = self._is_admitted
        self._attester.take(news)
        if key := self._attester.box_key:
            self._mesh.roster.set_box_key(key)
        if self._is_admitted != was_admitted:
            self._pass_on()
            self._mesh.greet()
        self._mesh.pair_keys.take(news)

    def _take_map(self, network: Update) -> None:
        self._failure = self._shut_out = None
        self._around.is_box_reachable = True
        self._adopt(network)
        self._unsaved.set()
        if not self._follower.connected and network.place:
            _log.info("connected to %s as %s", self._session.https.authority, network.place.name)
            for problem in filter(None, (self._session.clock_problem, self._follower.wishes_problem)):
                _log.warning("%s", problem)
            self._mesh.greet()
            if self._names:
                self._names.check_soon()

    def _take_failure(self, error: BeamError) -> None:
        text, self._around.is_box_reachable = str(error), False
        if isinstance(error, RefusedError) and (state := _SHUT_OUT.get(error.code)):
            self._shut_out = state
            if state == "removed":
                text = "the box has removed this device; run `beam leave`, then join with a new invite"
        if text != self._failure:
            _log.warning("%s", text)
            if self._names:
                self._names.check_soon()
        self._failure = text
        self._pass_on()

    @property
    def _reachable(self) -> Update:
        return self._network if self._is_admitted else Update()

    def _status(self) -> Status:
        tunnel, place, follower, box = (
            self._tunnel,
            self._network.place,
            self._follower,
            self._mesh.roster.box,
        )
        traffic = box and tunnel.interface.device.protocol.traffic(box)
        handshake = box and box.last_handshake
        is_alive = bool(handshake and traffic and now() - traffic.last_received < REJECT_AFTER_TIME)
        problems = [self._failure, self._session.clock_problem, follower.wishes_problem, *tunnel.problems]
        problems += self._attester.problems
        state = "connected" if follower.connected and is_alive else "connecting"
        if self._attester.standing and not self._is_admitted:
            state = "quarantined"
        elif follower.connected and not is_alive and place:
            problems.append(
                f"no handshake with the box yet; if that lasts, let UDP port {place.box_port} reach it"
            )
        if follower.wishes.full_tunnel and place and not place.internet:
            problems.append(
                "the policy does not let this machine reach the internet; "
                "ask the admin, or run `beam set --no-full-tunnel`"
            )
        address, address6, *_ = [
            *(each.partition("/")[0] for each in (place.addresses if place else ())),
            None,
            None,
        ]
        return Status(
            name=self._membership.name,
            state=self._shut_out or state,
            box=self._session.https.authority,
            interface=tunnel.interface.name,
            address=address,
            address6=address6,
            domain=place.domain if place else None,
            full_tunnel=follower.wishes.full_tunnel,
            routes=[
                RouteStatus(each, bool(place and each in place.routes)) for each in follower.wishes.routes
            ],
            last_handshake=format_time(handshake) if handshake else None,
            received_bytes=traffic.received_bytes if traffic else 0,
            sent_bytes=traffic.sent_bytes if traffic else 0,
            peers=report_peers(self._mesh.roster, self._reachable),
            problems=list(filter(None, (*problems, self._names.problem if self._names else None))),
            box_path=report_box(self._mesh.roster, self._reachable),
            epoch=self._attester.standing,
        )

    async def _store(self, membership: Membership) -> None:
        await trio.to_thread.run_sync(_state.save_membership, self._directory, membership)
        self._membership = membership

    async def _handle(self, request: Request) -> Status | PeerStatus:
        match request:
            case SetWishes(stored, live):
                await self._store(msgspec.structs.replace(self._membership, wishes=stored))
                self._follower.set_wishes(live)
                self._pass_on()
                await self._tunnel.settle()
            case SetCheck(check):
                await self._store(msgspec.structs.replace(self._membership, check=check))
                self._attester.set_check(check)
            case Down():
                self.stop.deadline = trio.current_time() + 0.1  # for the answer to get out
            case Measure(name):
                if not self._is_admitted and self._attester.quarantine:
                    raise BeamError(self._attester.quarantine)
                return await measure(self._mesh.roster, self._reachable, name)
            case GetStatus():
                pass
        return self._status()

    async def _remember(self) -> None:
        try:
            while True:
                await self._unsaved.wait()
                await self._save()
                await trio.sleep(_SAVE_SECONDS)
        finally:
            if self._unsaved.is_set():
                with trio.CancelScope(shield=True):
                    await self._save()

    async def _save(self) -> None:
        self._unsaved, address = trio.Event(), str(self._session.https.dialler.address)
        memory = Memory(
            address, self._network, self._tunnel.interface.port, dict(self._mesh.roster.last_direct)
        )
        try:
            await trio.to_thread.run_sync(_state.save_memory, self._directory, memory)
        except BeamError as error:
            _log.warning("%s", error, extra={"provoked": True})

    async def _watch(self, subject: tuple[int, int]) -> None:
        """Undo what others change, and notice when this machine moves to another network."""
        name, uplink = self._tunnel.interface.name, None
        with Doorbell(subject) as doorbell:
            while True:
                if subject == NETWORK:
                    with contextlib.suppress(BeamError):
                        was, uplink = (
                            uplink,
                            await trio.to_thread.run_sync(lambda: [find_uplink(ignoring=name)]),
                        )
                        self._mesh.set_addresses(
                            await trio.to_thread.run_sync(lambda: own_addresses(ignoring=name))
                        )
                        if was and uplink != was:
                            self._follower.nudge()
                            self._mesh.moved()
                await doorbell.wait()
                self._tunnel.disturbed()
                await trio.sleep(0.2)

    async def run(self, cleanup: contextlib.ExitStack) -> None:
        interface = self._tunnel.interface
        commands = cleanup.enter_context(contextlib.closing(open_command_socket(self._directory)))
        async with trio.open_nursery() as nursery:
            for task in (interface.run, self._tunnel.run, self._mesh.run, self._follower.run, self._remember):
                nursery.start_soon(task)
            nursery.start_soon(self._attester.run)
            nursery.start_soon(keep_a_pass_ahead, self._directory)
            nursery.start_soon(self._watch, NETWORK)
            nursery.start_soon(self._watch, FIREWALL)
            nursery.start_soon(feed_watchdog, interface.probe)
            if self._names:
                nursery.start_soon(self._names.run)
            try:
                control = cleanup.enter_context(contextlib.closing(open_control_socket(interface.name)))
                nursery.start_soon(serve_control_socket, control, interface, self._tunnel.disturbed)
            except BeamError as error:
                _log.warning("`wg show` will not see this interface: %s", error)
            await self._tunnel.settle()
            nursery.start_soon(serve_commands, commands, Request, self._handle)
            _log.info("%s is up on %s", self._membership.name, interface.name)
            notify("READY=1")


def clear_leftovers(directory: Path) -> None:
    """Undo what a crash left on the host. Hold the directory's lock."""
    if name := _state.read_interface_in_use(directory):
        clear_leftover(check_interface_name(name))
        Machine(directory, name).restore()
        with contextlib.suppress(BeamError):
            open_control_socket(name).close()  # which replaces a dead socket, and no live one
        _state.note_interface_in_use(directory, None)


async def run_agent(directory: Path, options: Membership) -> None:
    """Until a signal or `beam down`. Hold the directory's lock."""
    name = interface_name()
    with (
        ungrouped(),
        trio.open_signal_receiver(*stop_signals()) as signals,
        contextlib.ExitStack() as cleanup,
    ):
        clear_leftovers(directory)
        machine, interface = Machine(directory, name), Interface(name, offload=True, mtu=MTU)
        cleanup.callback(_state.note_interface_in_use, directory, None)
        cleanup.callback(machine.restore)  # only now: an interface of that name may be another's
        cleanup.enter_context(interface)
        _state.note_interface_in_use(directory, name)
        agent = _Agent(directory, options, interface, machine)
        with agent.stop:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(agent.run, cleanup)
                await anext(signals)
                agent.stop.cancel()
        notify("STOPPING=1")
    _log.info("%s is down", name)
