"""The box at a glance."""

import statistics
from pathlib import Path

import trio

from beamd import __version__
from beamd.coordinator._public_host import find_public_host
from beamd.coordinator._services import Services
from beamd.wire._keys import encode_key
from beamd.wire._reports import StatusReport


async def report_status(services: Services, config: Path | None, problems: list[str]) -> StatusReport:
    reconciler, relaying = services.reconciler, services.relaying
    settings, box, tunnels = reconciler.settings, reconciler.box, reconciler.tunnels
    public_host = await trio.to_thread.run_sync(find_public_host, settings)
    wireguard = tunnels.interface.device
    counters = wireguard.engine.counters()
    leads = [peer.clock_lead for peer in wireguard.peers.values() if peer.clock_lead is not None]
    return StatusReport(
        version=__version__,
        uptime_seconds=int(services.uptime),
        config=str(config) if config else None,
        interface=tunnels.interface.name,
        addresses=list(map(str, box.addresses)),
        public_key=encode_key(box.public_key),
        public_host=public_host,
        port=box.port,
        public_port=settings.wireguard.public_port or box.port,
        listen=str(settings.server.listen),
        devices=len(reconciler.devices),
        devices_online=sum(map(tunnels.is_online, reconciler.devices.values())),
        received_bytes=counters["received_bytes"],
        sent_bytes=counters["sent_bytes"],
        device_clock_lead_seconds=round(statistics.median_low(leads)) if leads else None,
        problems=problems,
        relay_port=settings.relay.port if relaying.udp else None,
        relay_sessions=len(relaying.udp.gate.sessions) if relaying.udp else 0,
        sbrp_connections=relaying.switchboard.connections,
        devices_gated=sum(each.gated for each in reconciler.devices.values()),
        devices_quarantined=sum(each.quarantined for each in reconciler.devices.values()),
        certificate=services.certificates.report(),
        exit_port=settings.exit.port if services.cohorts.nodes.own else None,
        seats=services.cohorts.nodes.own.sessions if services.cohorts.nodes.own else 0,
    )
