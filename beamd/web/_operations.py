"""/healthz, /readyz and /metrics."""

from collections import Counter
from collections.abc import Iterator

import msgspec
import trio
from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.exposition import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.registry import Collector
from quart import Response

from beamd import __version__
from beamd.coordinator._cohorts._service import Cohorts
from beamd.coordinator._epochs import Epochs
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._relaying import Relaying
from beamd.web._api import Api
from beamd.web._bodies import json_response
from beamd.web._guard import Caller, Credential
from beamd.wire._epochs import ALLOWED, DENIED, UNKNOWN
from beamd.wire._leases import EXIT, FORWARDER

# Of the engine's and the protocol's counters, all the others count dropped packets.
_TOTALS = {
    "received_bytes": "Encrypted bytes received from devices.",
    "sent_bytes": "Encrypted bytes sent to devices.",
    "handshakes": "Handshakes completed.",
    "cookies_sent": "Cookie replies sent under load.",
    "joined_writes": "TUN writes that carried several TCP segments.",
    "segmented_sends": "UDP sends that carried several datagrams.",
}


class _BoxCollector(Collector):
    """No label names a device, so the read-only token shows nothing about any person."""

    def __init__(self, reconciler: Reconciler) -> None:
        self._reconciler = reconciler

    def collect(self) -> Iterator[Metric]:
        devices, tunnels = self._reconciler.devices.values(), self._reconciler.tunnels
        build = GaugeMetricFamily("beamd_build_info", "The running version.", labels=["version"])
        build.add_metric([__version__], 1)
        yield build
        yield GaugeMetricFamily(
            "beamd_ready", "Whether the host matches the database.", not self._reconciler.problem
        )
        yield GaugeMetricFamily("beamd_devices", "Devices registered.", len(devices))
        yield GaugeMetricFamily(
            "beamd_devices_online", "Devices heard in the last 180 s.", sum(map(tunnels.is_online, devices))
        )
        yield GaugeMetricFamily(
            "beamd_event_sockets", "Open sockets of beam machines.", len(self._reconciler.feeds)
        )
        wireguard = tunnels.interface.device
        dropped = CounterMetricFamily(
            "beamd_wireguard_dropped_packets", "Packets dropped.", labels=["reason"]
        )
        for name, value in (wireguard.engine.counters() | wireguard.protocol.counters).items():
            if name in _TOTALS:
                yield CounterMetricFamily(f"beamd_wireguard_{name}", _TOTALS[name], value)
            elif not name.startswith(("relay_", "seat_")):
                dropped.add_metric([name], value)
        yield dropped


class _RelayCollector(Collector):
    def __init__(self, relaying: Relaying) -> None:
        self._relaying = relaying

    def collect(self) -> Iterator[Metric]:
        relaying, routed = self._relaying, self._relaying.switchboard.router.counters
        for name, about, value in (
            ("relays_healthy", "Relays that can be leased.", relaying.pool.count_healthy()),
            ("sessions", "Wavry sessions between devices.", len(relaying.matchmaker.meetings)),
            ("sbrp_connections", "Open sockets of the SBRP relay.", relaying.switchboard.connections),
        ):
            yield GaugeMetricFamily(f"beamd_{name}", about, value)
        yield CounterMetricFamily("beamd_sbrp_routed_frames", "SBRP frames passed on.", routed["frames"])
        yield CounterMetricFamily("beamd_sbrp_routed_bytes", "Their bytes.", routed["bytes"])
        yield CounterMetricFamily(
            "beamd_sbrp_slow_readers", "Sockets closed for backpressure.", routed["slow_readers"]
        )
        if not relaying.udp:
            return
        counts = relaying.udp.engine.counters() | relaying.udp.gate.counters
        yield GaugeMetricFamily(
            "beamd_relay_sessions", "Sessions on the box's UDP relay.", len(relaying.udp.gate.sessions)
        )
        yield CounterMetricFamily(
            "beamd_relay_forwarded_packets", "Datagrams forwarded.", counts["relay_forwarded"]
        )
        yield CounterMetricFamily(
            "beamd_relay_forwarded_bytes", "Their bytes.", counts["relay_forwarded_bytes"]
        )
        dropped = CounterMetricFamily("beamd_relay_dropped_packets", "Datagrams dropped.", labels=["reason"])
        for name in ("malformed", "relay_unbound", "relay_out_of_window", "relay_over_rate", "lease_refused"):
            dropped.add_metric([name.removeprefix("relay_")], counts[name])
        yield dropped


class _EpochCollector(Collector):
    def __init__(self, epochs: Epochs, reconciler: Reconciler) -> None:
        self._epochs, self._reconciler = epochs, reconciler

    def collect(self) -> Iterator[Metric]:
        epoch, devices = self._reconciler.epoch, self._reconciler.devices.values()
        yield GaugeMetricFamily("beamd_epoch_id", "The epoch's number.", epoch.id)
        yield GaugeMetricFamily(
            "beamd_epoch_rotation_seconds",
            "How long it took to come into force.",
            self._epochs.rotation_seconds,
        )
        gated = GaugeMetricFamily("beamd_gated_devices", "Gated devices, by verdict.", labels=["membership"])
        counts = Counter(epoch.verdict(each).membership for each in devices if each.gated)
        for membership in (ALLOWED, DENIED, UNKNOWN):
            gated.add_metric([membership], counts[membership])
        yield gated


class _CohortCollector(Collector):
    def __init__(self, cohorts: Cohorts) -> None:
        self._cohorts = cohorts

    def collect(self) -> Iterator[Metric]:
        report = self._cohorts.report()
        healthy = Counter(each.role for each in report.nodes if each.status == "healthy")
        for name, about, value in (
            ("exits_healthy", "Exits that take seats.", healthy[EXIT]),
            ("forwarders_healthy", "Forwarders that take chains.", healthy[FORWARDER]),
            ("seats_waiting", "Peers that wait for a cohort.", report.waiting),
            ("seats_live", "Peers with a cohort's token.", report.live),
        ):
            yield GaugeMetricFamily(f"beamd_{name}", about, value)


class Health(msgspec.Struct):
    status: str


def declare(api: Api) -> None:
    reconciler, registry = api.services.reconciler, CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(_BoxCollector(reconciler))
    registry.register(_RelayCollector(api.services.relaying))
    registry.register(_EpochCollector(api.services.epochs, reconciler))
    registry.register(_CohortCollector(api.services.cohorts))

    @api.route("GET", "/healthz", Credential.NONE)
    async def healthz(caller: Caller) -> Health:
        """Whether the process serves."""
        return Health("ok")

    @api.route("GET", "/readyz", Credential.NONE, answer=Health)
    async def readyz(caller: Caller) -> Response:
        """Whether the packet loop turns and the host matches the database.

        If not, the status is 503. The route is public, so it does not say what is wrong.
        """
        with trio.move_on_after(2):
            await reconciler.tunnels.interface.probe()
            if not reconciler.problem:
                return json_response(Health("ready"))
        return json_response(Health("not ready"), 503)

    @api.route("GET", "/metrics", Credential.METRICS, answer=str)
    async def metrics(caller: Caller) -> Response:
        """Metrics in Prometheus's text format."""
        return Response(generate_latest(registry), content_type=CONTENT_TYPE_PLAIN_0_0_4)
