"""One Wavry session. The name keeps it apart from a login's session, and from SBRP's."""

import uuid
from dataclasses import dataclass, field

from beamd._times import format_time
from beamd.coordinator._leasing import Granted
from beamd.wire._leases import (
    GRACE_SECONDS,
    Endpoint,
    SessionReport,
)

UNLEASED_SECONDS = 300


@dataclass(slots=True, eq=False)
class Meeting:
    """Each pair has the client's first."""

    device_ids: tuple[int, int]
    peers: tuple[str, str]
    tunnel: bool
    region: str | None
    created_at: float
    id: str = field(default_factory=lambda: str(uuid.uuid4()))
    revision: int = 0
    lease: Granted | None = None
    failed_relays: list[str] = field(default_factory=list)
    endpoints: list[list[Endpoint]] = field(default_factory=list)
    ended: bool = False

    @property
    def lapses_at(self) -> float:
        return self.lease.claims.exp + GRACE_SECONDS if self.lease else self.created_at + UNLEASED_SECONDS

    @property
    def report(self) -> SessionReport:
        status = "ended" if self.ended else "active" if self.lease else "pending"
        relay_id = self.lease.relay.id if self.lease else None
        return SessionReport(self.id, *self.peers, status, relay_id, format_time(self.created_at))
