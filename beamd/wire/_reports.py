"""What the admin socket answers, which is also what --json prints."""

from collections.abc import Sequence

import msgspec

from beamd.wire._benchmarks import Benchmark
from beamd.wire._wavry import Ban


class DeviceReport(msgspec.Struct):
    name: str
    address: str
    address6: str | None
    member: str
    groups: list[str]
    routes: list[str]
    full_tunnel: bool | None
    public_key: str | None
    wavry_id: str | None
    banned: bool
    online: bool
    endpoint: str | None
    last_handshake: str | None
    received_bytes: int
    sent_bytes: int
    created_at: str
    gated: bool = False
    quarantined: bool = False


class ClientSettings(msgspec.Struct):
    """All of a stock client's file but its private key, which the daemon never sees."""

    addresses: list[str]
    dns: list[str]
    box_public_key: str
    endpoint: str
    allowed_ips: list[str]


class AddedDevice(msgspec.Struct):
    device: DeviceReport
    client: ClientSettings
    warnings: list[str]


class CertificateReport(msgspec.Struct):
    """`source` is self-signed, file or acme. `problem` is why there is no newer one."""

    source: str
    names: list[str]
    expires_at: str
    sha256: str
    covers_public_host: bool
    problem: str | None


class StatusReport(msgspec.Struct):
    version: str
    uptime_seconds: int
    config: str | None
    interface: str
    addresses: list[str]
    public_key: str
    public_host: str | None
    port: int
    public_port: int
    listen: str
    devices: int
    devices_online: int
    received_bytes: int
    sent_bytes: int
    device_clock_lead_seconds: int | None
    problems: list[str]
    relay_port: int | None = None
    relay_sessions: int = 0
    sbrp_connections: int = 0
    attached_to: str | None = None
    """Set on a machine that is only a satellite. Its `public_key` is then its id."""
    devices_gated: int = 0
    devices_quarantined: int = 0
    role: str = "box"
    exit_port: int | None = None
    """Of an exit or a forwarder."""
    seats: int = 0
    certificate: CertificateReport | None = None


class ImportedDevice(msgspec.Struct):
    name: str
    address: str
    routes: list[str]
    has_preshared_key: bool


class ImportReport(msgspec.Struct):
    public_key: str
    port: int
    addresses: list[str]
    devices: list[ImportedDevice]
    notes: list[str]


class MemberReport(msgspec.Struct):
    name: str
    inviter: str | None
    allowance: int
    devices: int
    banned: bool
    created_at: str


def as_tree(members: Sequence[MemberReport]) -> list[tuple[MemberReport, int]]:
    """Each with its depth, below its inviter."""
    invitees: dict[str | None, list[MemberReport]] = {}
    for member in reversed(members):
        invitees.setdefault(member.inviter, []).append(member)
    rows, pending = [], [(each, 0) for each in invitees.get(None, ())]
    while pending:
        rows.append(row := pending.pop())
        pending += ((each, row[1] + 1) for each in invitees.get(row[0].name, ()))
    return rows


class PasskeyReport(msgspec.Struct):
    id: str
    username: str
    member: str
    maker: str | None
    created_at: str
    opens: str = "tokens"


class BanOutcome(msgspec.Struct):
    bans: list[Ban]
    devices: int
    warnings: list[str]


class KeyReport(msgspec.Struct):
    id: str
    purpose: str
    status: str
    public_key: str | None
    created_at: str
    retires_at: str | None


class RouteReport(msgspec.Struct):
    device: str
    network: str
    offered: bool
    approved: bool


class Verdict(msgspec.Struct):
    allowed: bool
    reason: str
    rule: int | None = None
    line: int | None = None
    rule_name: str | None = None


class PolicyReport(msgspec.Struct):
    rules: int
    verdict: Verdict | None
    warnings: list[str]


class GatedReport(msgspec.Struct, omit_defaults=True):
    name: str
    membership: str
    reason: str
    since: str | None
    has_network: bool
    overall: float | None
    timestamp: str | None
    attester: str | None
    benchmark: Benchmark | None = None


class EpochReport(msgspec.Struct):
    epoch_id: int
    expiry_utc: str
    mode: str
    threshold: float
    max_benchmark_age: int
    devices: list[GatedReport]


class NodeReport(msgspec.Struct):
    """An exit or a forwarder. `node_id` is its name in BiBEAM's messages."""

    id: str
    node_id: str
    role: str
    status: str
    own: bool
    endpoint: str
    region: str | None
    capacity: int
    seats: int
    cohort_size: int


class ExitsReport(msgspec.Struct):
    floor: int
    waiting: int
    live: int
    nodes: list[NodeReport]


class AuditEntry(msgspec.Struct):
    at: str
    action: str
    actor: str
    subject: str
    details: str
