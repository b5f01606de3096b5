"""This machine's end of a relayed session: presents the lease, and proves whose it is. Never waits."""

import math
from collections.abc import Callable

from beamd.native import _engine
from beamd.wire._leases import Lease
from beamd.wire._relay_datagrams import COOKIE_SIZE, Datagram, Kind, Presentation, proof_message
from beamd.wireguard._path import Path

_GAPS = (0.25, 0.25, 0.5, 0.5, 1, 1, 2)
_BOUND_GAP = 15
_TRIES_PER_ENDPOINT = 2


class Leg:
    def __init__(
        self,
        engine: _engine.Engine,
        session: bytes,
        role: int,
        lease: Lease,
        endpoints: list[Path],
        sign: Callable[[bytes], bytes],
    ) -> None:
        self.session, self.lease = session, lease
        self.path: Path | None = None
        """Set once the relay has accepted the lease."""
        self._engine, self._role, self._endpoints, self._sign = engine, role, endpoints, sign
        self._unanswered, self._presented_at, self._may_sign = 0, -math.inf, False

    @property
    def is_answered(self) -> bool:
        return self.path is not None and self._unanswered <= 1

    def _show(self, kind: Kind, to: Path, *proof: bytes) -> None:
        body = Presentation(self._role, self.lease.lease.encode(), *proof).pack()
        self._engine.send_to(to._replace(lane=b""), Datagram(kind, self.session, body).pack())

    def renew(self, lease: Lease, now: float) -> None:
        self.lease = lease
        if self.path:
            self._unanswered, self._presented_at = 1, now
            self._show(Kind.RENEW, self.path)

    def tick(self, now: float, *, is_suspect: bool) -> float:
        """Presenting again also moves the binding, should a NAT have given us another port."""
        if self._unanswered:
            gap = _GAPS[min(self._unanswered, len(_GAPS)) - 1]
        else:
            gap = _GAPS[-2] if is_suspect else _BOUND_GAP
        if now < self._presented_at + gap:
            return self._presented_at + gap
        # One at a time: each that the relay accepted would take the binding from the last.
        to = self.path or self._endpoints[self._unanswered // _TRIES_PER_ENDPOINT % len(self._endpoints)]
        self._unanswered, self._presented_at, self._may_sign = self._unanswered + 1, now, True
        self._show(Kind.PRESENT, to)
        return now + _GAPS[0]

    def receive(self, datagram: Datagram, sender: Path) -> None:
        """Nothing here is authentic, so it only prompts. Probes decide whether the path works."""
        if not any(each[:2] == sender[:2] for each in ([self.path] if self.path else self._endpoints)):
            return
        if datagram.kind == Kind.CHALLENGE and len(datagram.body) == COOKIE_SIZE and self._may_sign:
            self._may_sign = False
            signature = self._sign(
                proof_message(self.lease.relay_id, self.session, self._role, datagram.body)
            )
            self._show(Kind.PRESENT, sender._replace(source=b""), datagram.body, signature)
        elif datagram.kind == Kind.ACK:
            self._unanswered, self.path = 0, Path(sender.host, sender.port, lane=self.session)
