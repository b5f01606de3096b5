"""The last few minutes of the box's traffic."""

from collections import deque

import trio

from beamd.coordinator._cohorts._nodes import Nodes
from beamd.coordinator._reconciler import Reconciler
from beamd.coordinator._relaying import Relaying

STEP_SECONDS, STEPS = 2, 150


class Traffic:
    def __init__(self, reconciler: Reconciler, relaying: Relaying, nodes: Nodes) -> None:
        self.rates: deque[tuple[float, float]] = deque(maxlen=STEPS)
        """Bytes a second, received and sent. The newest is last."""
        self._tunnel, self._relaying, self._nodes = (
            reconciler.tunnels.interface.device.engine,
            relaying,
            nodes,
        )

    def totals(self) -> tuple[int, int]:
        """Of the tunnel, the exit and both relays."""
        ends = [
            each.counters() for each in (self._tunnel, self._nodes.own and self._nodes.own.engine) if each
        ]
        udp, routed = self._relaying.udp, self._relaying.switchboard.router.counters["bytes"]
        relayed = routed + (udp.carried_bytes if udp else 0)
        return relayed + sum(each["received_bytes"] for each in ends), relayed + sum(
            each["sent_bytes"] for each in ends
        )

    async def run(self) -> None:
        while True:
            (received, sent), since = self.totals(), trio.current_time()
            await trio.sleep(STEP_SECONDS)
            totals, seconds = self.totals(), trio.current_time() - since
            self.rates.append(((totals[0] - received) / seconds, (totals[1] - sent) / seconds))
