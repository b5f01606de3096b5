"""The one nursery: builds the parts, starts them, stops them."""

import contextlib
import gc
import logging
import resource
import signal
from collections.abc import AsyncIterator
from pathlib import Path

import trio

from beamd import __version__
from beamd._errors import BeamError, ungrouped
from beamd._satellite_daemon import SatelliteCommands, start_satellite
from beamd._settings._load import load_settings, policy_path, state_directory
from beamd._settings._schema import Settings
from beamd.client._satellite_state import read_attachment
from beamd.coordinator._box import Box, make_root_seed, plan_box, read_box, read_root_seed, write_box
from beamd.coordinator._commands import Commands
from beamd.coordinator._contacts import ContactRecorder
from beamd.coordinator._policy_store import PolicyStore
from beamd.coordinator._public_host import find_public_host, public_host_warning
from beamd.coordinator._reconciler import Reconciler, listen
from beamd.coordinator._services import Services
from beamd.host._command_socket import open_command_socket, serve_commands
from beamd.host._directory import belongs_to_the_service, locked
from beamd.host._garbage import collect_garbage
from beamd.host._links import claimed_networks
from beamd.host._streams import open_listener
from beamd.host._systemd import feed_watchdog, notify
from beamd.identity._certificate import load_own_tls
from beamd.identity._secrets import Secrets
from beamd.store._database import Store
from beamd.store._staging import finish_restore
from beamd.web._app import create_app
from beamd.web._server import serve_http
from beamd.wire._admin import Request
from beamd.wire._keys import generate_private_key, public_key_of
from beamd.wireguard._control import open_control_socket, serve_control_socket
from beamd.wireguard._interface import Interface

_log = logging.getLogger(__name__)


async def _claim_box(
    settings: Settings, store: Store, files: Secrets, cleanup: contextlib.ExitStack
) -> tuple[Box, Interface]:
    """Nothing is stored until the subnet, the interface and the port have all proved to be free."""
    wireguard, new_key = settings.wireguard, generate_private_key()
    routes = await trio.to_thread.run_sync(lambda: claimed_networks(ignoring=wireguard.interface))
    box = await store.read(lambda db: plan_box(db, wireguard, routes, public_key_of(new_key)))
    interface = cleanup.enter_context(
        Interface(wireguard.interface, offload=wireguard.offload, mtu=wireguard.mtu)
    )
    listen(interface, box.port)
    if box.public_key == public_key_of(new_key):
        if await trio.to_thread.run_sync(files.has_wireguard_key):
            _log.warning(
                "the database is empty, so this is a new network; the old key stays in %s", files.directory
            )
        await trio.to_thread.run_sync(files.save_wireguard_key, new_key)
    if box != await store.read(read_box):
        await store.write(lambda db: write_box(db, box))
    return box, interface


async def _start(
    nursery: trio.Nursery, cleanup: contextlib.ExitStack, config: Path | None, directory: Path
) -> Commands:
    """`cleanup` closes what the tasks use, so it must outlive the nursery."""
    settings = load_settings(config)
    store, files = cleanup.enter_context(Store(directory)), Secrets(directory)
    box, interface = await _claim_box(settings, store, files, cleanup)
    policies = PolicyStore(policy_path(config), store)
    reconciler = Reconciler(settings, await policies.load_at_start(), store, files, interface, box)
    public_host = await trio.to_thread.run_sync(find_public_host, settings)
    tls = await trio.to_thread.run_sync(load_own_tls, files, public_host)
    root_seed = await store.read(lambda db: read_root_seed(db, files))
    root_seed = root_seed or await store.write(lambda db: make_root_seed(db, files))
    services = Services(store, files, reconciler, tls, root_seed)
    await services.certificates.follow_settings()
    await services.keyring.maintain()
    await services.relaying.open(cleanup, public_host)
    commands = Commands(config, policies, services)
    listeners = [
        (cleanup.enter_context(open_listener(*where, setting)), context)
        for where, setting, context in (
            (settings.server.listen, "server.listen", lambda: services.certificates.current.context),
            (settings.server.plain_listen, "server.plain_listen", None),
        )
        if where
    ]

    await nursery.start(reconciler.run)
    await services.cohorts.nodes.open(cleanup)
    await nursery.start(services.epochs.run)
    nursery.start_soon(ContactRecorder(store, reconciler.tunnels, reconciler.devices).run)
    nursery.start_soon(interface.run)
    nursery.start_soon(services.run)
    nursery.start_soon(feed_watchdog, interface.probe)
    try:
        control = cleanup.enter_context(contextlib.closing(open_control_socket(interface.name)))
        nursery.start_soon(serve_control_socket, control, interface, reconciler.undo_wg_set)
    except BeamError as error:
        _log.warning("`wg show` will not see this interface: %s", error)
    app = create_app(services, commands)
    for listener, context in listeners:
        nursery.start_soon(serve_http, app, listener, context, lambda: reconciler.settings)
    admin = cleanup.enter_context(contextlib.closing(open_command_socket(directory)))
    nursery.start_soon(serve_commands, admin, Request, commands.handle)

    for warning in filter(None, (public_host_warning(public_host), policies.problem)):
        _log.warning("%s", warning)
    _log.info("beamd %s is ready: %s on UDP port %d", __version__, box.address.network, box.port)
    if not reconciler.devices:
        _log.info("to connect a phone, run: sudo beamd device add phone")
        _log.info("or do it all in a browser: sudo beamd console")
    notify("READY=1", f"STATUS=Serving {box.address.network} on UDP port {box.port}")
    return commands


async def _obey_signals(
    signals: AsyncIterator[int], commands: Commands | SatelliteCommands, stop: trio.CancelScope
) -> None:
    while await anext(signals) == signal.SIGHUP:
        try:
            for warning in await commands.reload():
                _log.warning("%s", warning)
        except BeamError as error:
            _log.error("the old settings and policy stay: %s", error)
    _log.info("stopping")
    notify("STOPPING=1")
    if isinstance(commands, Commands):
        await commands.say_farewell()
    stop.cancel()


async def _run(
    config: Path | None, directory: Path, signals: AsyncIterator[int], stop: trio.CancelScope
) -> None:
    """Returns when the state has been restored, attached or detached, and must be read anew."""
    finish_restore(directory)
    with contextlib.ExitStack() as cleanup:
        async with trio.open_nursery() as nursery:
            commands: Commands | SatelliteCommands
            if attachment := read_attachment(directory):
                commands = start_satellite(nursery, cleanup, config, directory, attachment)
            else:
                commands = await _start(nursery, cleanup, config, directory)
            nursery.start_soon(collect_garbage)
            nursery.start_soon(_obey_signals, signals, commands, stop)
            await commands.restart.wait()
            _log.info("restarting with the new state")
            await trio.sleep(0.2)  # for the answer to reach the command
            nursery.cancel_scope.cancel()


def _allow_many_sockets() -> None:
    """Each `beam` machine and each seat holds one open, and a shell's usual limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft < (wanted := min(hard, 32768)):
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


async def _serve(config: Path | None) -> None:
    directory = state_directory()
    load_settings(config)  # a mistake there must not leave even a directory behind
    if belongs_to_the_service(directory):
        raise BeamError(
            f"{directory} belongs to another user, who could not use files that root made there; "
            "run `systemctl start beamd`, or set BEAMD_STATE_DIR"
        )
    _allow_many_sockets()
    with (
        ungrouped(),
        trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT, signal.SIGHUP) as signals,
        locked(directory, patience=1),
        trio.CancelScope() as stop,
    ):
        await _run(config, directory, signals, stop)
        while not stop.cancel_called:
            gc.unfreeze()  # so that the keys from before a restore or an attach are wiped
            gc.collect()
            await _run(config, directory, signals, stop)
