"""The daemon's other roles: a satellite of another box, with no network, database or HTTP of its own."""

import contextlib
import logging
from pathlib import Path

import trio

from beamd import __version__
from beamd._errors import BeamError
from beamd._settings._load import load_settings, reloadable_part
from beamd._text import with_article
from beamd.client._satellite import Satellite
from beamd.client._satellite_state import Attachment
from beamd.host._command_socket import open_command_socket, serve_commands
from beamd.host._systemd import feed_watchdog, notify
from beamd.wire import _admin
from beamd.wire._leases import EXIT, RELAY
from beamd.wire._reports import StatusReport
from beamd.wireguard._loop import probe_loop

_log = logging.getLogger(__name__)


class SatelliteCommands:
    def __init__(self, config: Path | None, satellite: Satellite) -> None:
        self.restart = trio.Event()
        self._config, self._satellite = config, satellite

    async def reload(self) -> list[str]:
        wanted = await trio.to_thread.run_sync(load_settings, self._config)
        settings, waiting = reloadable_part(self._satellite.settings, wanted)
        self._satellite.configure(settings)
        return [f"{name} changes only at a restart" for name in waiting]

    def _status(self) -> StatusReport:
        satellite, settings = self._satellite, self._satellite.settings
        worker, is_relay = satellite.worker, satellite.role == RELAY
        own = settings.relay if is_relay else settings.exit
        return StatusReport(
            version=__version__,
            uptime_seconds=int(trio.current_time() - satellite.started),
            config=str(self._config) if self._config else None,
            interface=settings.exit.interface if satellite.role == EXIT else "",
            addresses=[],
            public_key=satellite.session.wavry_id,
            public_host=settings.server.public_host,
            port=own.port,
            public_port=own.public_port or own.port,
            listen="",
            devices=0,
            devices_online=0,
            received_bytes=worker.carried_bytes,
            sent_bytes=worker.carried_bytes,
            device_clock_lead_seconds=None,
            problems=list(filter(None, [satellite.problem, worker.problem])),
            relay_port=own.port if is_relay else None,
            relay_sessions=worker.sessions if is_relay else 0,
            role=satellite.role,
            exit_port=None if is_relay else own.port,
            seats=0 if is_relay else worker.sessions,
            attached_to=satellite.session.https.authority,
        )

    async def handle(self, request: _admin.Request) -> object:
        match request:
            case _admin.GetStatus():
                return self._status()
            case _admin.Reload():
                return await self.reload()
            case _admin.ChangeRole():
                self.restart.set()
                return True
        box, role = self._satellite.session.https.authority, with_article(self._satellite.role)
        raise BeamError(f"this machine is only {role}; run that on the box at {box}, or `beamd detach` first")


def start_satellite(
    nursery: trio.Nursery,
    cleanup: contextlib.ExitStack,
    config: Path | None,
    directory: Path,
    attachment: Attachment,
) -> SatelliteCommands:
    satellite = Satellite(directory, attachment, load_settings(config), cleanup)
    commands, role = SatelliteCommands(config, satellite), with_article(attachment.role)
    port = (satellite.settings.relay if attachment.role == RELAY else satellite.settings.exit).port
    admin = cleanup.enter_context(contextlib.closing(open_command_socket(directory)))
    nursery.start_soon(satellite.run)
    nursery.start_soon(feed_watchdog, lambda: probe_loop(satellite.worker.engine))
    nursery.start_soon(serve_commands, admin, _admin.Request, commands.handle)
    _log.info("beamd %s is ready: %s of %s on UDP port %d", __version__, role, attachment.host, port)
    notify("READY=1", f"STATUS=Serving {attachment.host} as {role} on UDP port {port}")
    return commands
