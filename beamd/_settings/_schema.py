"""Every setting: its type, its default, and the function that reads it."""

from ipaddress import IPv4Network
from pathlib import Path
from typing import Annotated

import msgspec

from beamd._settings import _readers
from beamd._settings._readers import Listen
from beamd.wire._addresses import Address, Network

LEAST_FLOOR = 30


class Server(msgspec.Struct, frozen=True):
    public_host: Annotated[str | None, _readers.read_host] = None
    listen: Annotated[Listen, _readers.read_listen] = Listen("", 8443)
    plain_listen: Annotated[Listen | None, _readers.read_optional_listen] = Listen("127.0.0.1", 8081)
    public_port: Annotated[int | None, _readers.read_port] = None
    public_certificate: Annotated[bool, _readers.read_switch] = False
    trusted_proxies: Annotated[tuple[Network, ...], _readers.read_list_of(_readers.read_network)] = ()
    mode: Annotated[str, _readers.read_one_of("production", "development")] = "production"
    registration: Annotated[str, _readers.read_one_of("invite", "open")] = "invite"
    admin_key: Annotated[str | None, _readers.read_secret] = None
    metrics_token: Annotated[str | None, _readers.read_secret] = None

    @property
    def dialled_port(self) -> int:
        """Where others reach the box's HTTPS."""
        return self.public_port or self.listen.port

    def __repr__(self) -> str:
        return "<server settings, secrets among them>"


class Tls(msgspec.Struct, frozen=True):
    certificate: Annotated[Path | None, _readers.read_file] = None
    key: Annotated[Path | None, _readers.read_file] = None
    acme: Annotated[bool, _readers.read_switch] = False
    acme_email: Annotated[str | None, _readers.read_email] = None
    acme_directory: Annotated[str, _readers.read_https_url] = "https://acme-v02.api.letsencrypt.org/directory"
    acme_ca_file: Annotated[Path | None, _readers.read_file] = None
    acme_port: Annotated[int, _readers.read_port] = 80


class WireGuard(msgspec.Struct, frozen=True):
    interface: Annotated[str, _readers.read_interface] = "beam0"
    port: Annotated[int | None, _readers.read_port] = None
    public_port: Annotated[int | None, _readers.read_port] = None
    offload: Annotated[bool, _readers.read_switch] = True
    subnet: Annotated[IPv4Network | None, _readers.read_subnet] = None
    mtu: Annotated[int, _readers.read_number(1280, 9000)] = 1420
    lan_networks: Annotated[tuple[Network, ...], _readers.read_list_of(_readers.read_network)] = ()


class Relay(msgspec.Struct, frozen=True):
    enabled: Annotated[bool, _readers.read_switch] = True
    port: Annotated[int, _readers.read_port] = 4000
    public_port: Annotated[int | None, _readers.read_port] = None
    region: Annotated[str | None, _readers.read_region] = None
    max_sessions: Annotated[int, _readers.read_number(1, 16384)] = 4096
    capacity_mbps: Annotated[int, _readers.read_number(1, 1_000_000)] = 1000
    require_proof: Annotated[bool, _readers.read_switch] = True
    lease_seconds: Annotated[int, _readers.read_number(10, 900)] = 300
    soft_mbps: Annotated[int, _readers.read_number(1, 1_000_000)] = 50
    hard_mbps: Annotated[int, _readers.read_number(1, 1_000_000)] = 100


class Sbrp(msgspec.Struct, frozen=True):
    messages_per_second: Annotated[int, _readers.read_number(1, 1_000_000)] = 10_000
    clients_per_daemon: Annotated[int, _readers.read_number(1, 4096)] = 256
    daemons_per_device: Annotated[int, _readers.read_number(0, 1024)] = 32
    grace_seconds: Annotated[int, _readers.read_number(1, 60)] = 30


class Epoch(msgspec.Struct, frozen=True):
    seconds: Annotated[int, _readers.read_number(1, 86400)] = 60
    threshold: Annotated[float, _readers.read_score] = 0.70
    max_benchmark_age: Annotated[int, _readers.read_number(1, 30 * 86400)] = 120
    grace_seconds: Annotated[int, _readers.read_number(1, 86400)] = 120
    mode: Annotated[str, _readers.read_one_of("enforce", "report-only")] = "enforce"


class Tokens(msgspec.Struct, frozen=True):
    sybil: Annotated[str, _readers.read_one_of("member", "proof_of_work", "none")] = "member"
    quota: Annotated[int, _readers.read_number(0, 10**9)] = 1000
    exit_quota: Annotated[int, _readers.read_number(0, 10_000)] = 3
    difficulty: Annotated[int, _readers.read_number(1, 32)] = 20
    issuer_id: Annotated[str | None, _readers.read_token_name] = None
    verifier_id: Annotated[str | None, _readers.read_audience] = None
    audience: Annotated[str | None, _readers.read_audience] = None
    issuers: Annotated[tuple[str, ...], _readers.read_list_of(_readers.read_url, 16)] = ()
    ca_file: Annotated[Path | None, _readers.read_file] = None
    key_file: Annotated[Path | None, _readers.read_file] = None
    keyring: Annotated[str, _readers.read_text] = ""

    def __repr__(self) -> str:
        return "<token settings, secrets among them>"


class Cohort(msgspec.Struct, frozen=True):
    floor: Annotated[int, _readers.read_number(1, 4096)] = LEAST_FLOOR
    rotation_seconds: Annotated[int, _readers.read_number(6, 3600)] = 900
    rotation_mib: Annotated[int, _readers.read_number(1, 1 << 30)] = 500


class Exit(msgspec.Struct, frozen=True):
    enabled: Annotated[bool, _readers.read_switch] = False
    port: Annotated[int, _readers.read_port] = 51821
    public_port: Annotated[int | None, _readers.read_port] = None
    region: Annotated[str | None, _readers.read_region] = None
    max_seats: Annotated[int, _readers.read_number(1, 8192)] = 1024
    seat_mbps: Annotated[int, _readers.read_number(1, 1_000_000)] = 50
    interface: Annotated[str, _readers.read_interface] = "beamx0"
    subnet: Annotated[IPv4Network, _readers.read_seat_subnet] = IPv4Network("198.18.0.0/16")


class WebAuthn(msgspec.Struct, frozen=True):
    rp_id: Annotated[str | None, _readers.read_optional_domain] = None
    origins: Annotated[tuple[str, ...], _readers.read_list_of(_readers.read_url, 16)] = ()


class Dns(msgspec.Struct, frozen=True):
    domain: Annotated[str, _readers.read_domain] = "beam.internal"
    upstreams: Annotated[tuple[tuple[Address, int], ...], _readers.read_list_of(_readers.read_upstream)] = ()


class Limits(msgspec.Struct, frozen=True):
    exempt: Annotated[tuple[Network, ...], _readers.read_list_of(_readers.read_network)] = ()


class Settings(msgspec.Struct, frozen=True):
    server: Server = Server()
    tls: Tls = Tls()
    wireguard: WireGuard = WireGuard()
    relay: Relay = Relay()
    sbrp: Sbrp = Sbrp()
    epoch: Epoch = Epoch()
    tokens: Tokens = Tokens()
    cohort: Cohort = Cohort()
    exit: Exit = Exit()
    webauthn: WebAuthn = WebAuthn()
    dns: Dns = Dns()
    limits: Limits = Limits()

    def udp_ports(self, wireguard_port: int | None = None) -> list[int]:
        """All on which this machine may listen. The box's WireGuard port may come from its database."""
        return sorted(
            set(filter(None, (wireguard_port or self.wireguard.port, self.relay.port, self.exit.port)))
        )


# Changing one of these would drop tunnels or connections, so a reload leaves it as it is.
NEED_RESTART = (
    "server.listen",
    "server.plain_listen",
    "wireguard.interface",
    "wireguard.port",
    "wireguard.offload",
    "wireguard.subnet",
    "relay.enabled",
    "relay.port",
    "exit.enabled",
    "exit.port",
    "exit.interface",
    "exit.subnet",
)
