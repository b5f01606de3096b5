"""The UDP relay."""

from collections.abc import Callable

from beamd._settings._schema import Relay, Settings
from beamd.native import _engine
from beamd.relay._station import Station
from beamd.relay._udp_gate import Gate
from beamd.wire._leases import RELAY, TAKES_ORDERS, Capacity, Endpoint, Orders, RelayRegistration


def describe_relay(settings: Relay, relay_id: str, host: str) -> RelayRegistration:
    endpoints = [Endpoint(host, settings.public_port or settings.port)]
    capacity = Capacity(settings.max_sessions, settings.capacity_mbps)
    return RelayRegistration(relay_id, endpoints, capacity, settings.region, features=["udp", TAKES_ORDERS])


class UdpRelay(Station):
    gate: Gate

    def __init__(self, settings: Settings, relay_id: str, box_time: Callable[[], float]) -> None:
        port, offload = settings.relay.port, settings.wireguard.offload
        super().__init__(RELAY, "relay.port", port, _engine.HEAR_RELAY, offload=offload)
        self.gate, self._relay_id = Gate(self.engine, relay_id, box_time), relay_id
        self.configure(settings)

    def describe(self, host: str) -> RelayRegistration:
        return describe_relay(self._settings, self._relay_id, host)

    def configure(self, settings: Settings) -> None:
        self._settings = relay = settings.relay
        self.gate.require_proof, self.gate.max_sessions = relay.require_proof, relay.max_sessions

    def obey(self, orders: Orders) -> None:
        self.gate.obey(orders)
