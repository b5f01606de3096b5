"""A forwarder: one hop of the chains between seats and exits."""

import math
from collections.abc import Callable

from beamd._settings._schema import Exit, Settings
from beamd.native import _engine
from beamd.relay._chain_gate import ChainGate
from beamd.relay._station import Station
from beamd.wire._leases import FORWARDER, TAKES_ORDERS, Capacity, Endpoint, Orders, RelayRegistration
from beamd.wireguard._loop import now


def describe_node(settings: Exit, relay_id: str, host: str) -> RelayRegistration:
    endpoints = [Endpoint(host, settings.public_port or settings.port)]
    capacity = Capacity(settings.max_seats, min(settings.max_seats * settings.seat_mbps, 1 << 30))
    return RelayRegistration(relay_id, endpoints, capacity, settings.region, features=[TAKES_ORDERS])


class Forwarder(Station):
    gate: ChainGate

    def __init__(self, settings: Settings, relay_id: str, box_time: Callable[[], float]) -> None:
        port, offload = settings.exit.port, settings.wireguard.offload
        super().__init__(FORWARDER, "exit.port", port, _engine.HEAR_FRAMES, offload=offload)
        self.gate, self._relay_id, self._settings = ChainGate(self.engine, box_time), relay_id, settings.exit

    def describe(self, host: str) -> RelayRegistration:
        return describe_node(self._settings, self._relay_id, host)

    def configure(self, settings: Settings) -> None:
        self._settings = settings.exit

    def obey(self, orders: Orders) -> None:
        if orders.keys == []:  # the box has shut this forwarder out
            self.gate.sweep(math.inf)
        self.gate.obey(orders, now())
        self._wake()
