"""Says what the firewall would do with a connection, from the same permits that it is made of."""

from collections.abc import Collection
from ipaddress import ip_address, ip_network

from beamd._errors import RefusedError
from beamd.coordinator._access import Access
from beamd.coordinator._box import Box
from beamd.coordinator._policy_file import BOX, INTERNET, Policy, labels_of
from beamd.identity._devices import Device
from beamd.wire._addresses import PRIVATE_NETWORKS, STRANGERS, Address, Network, is_within, split_host_port
from beamd.wire._names import normalise_name
from beamd.wire._permits import PROTOCOLS
from beamd.wire._reports import Verdict


def policy_warnings(policy: Policy, box: Box, devices: Collection[Device]) -> list[str]:
    """What is valid, but is more likely a slip."""
    if not policy.rules:
        return ["the policy has no rule, so devices reach nothing but the box's DNS"]
    unmatched = policy.labels - policy.own_groups
    for device in devices:
        unmatched -= labels_of(device) if unmatched else set()
    warnings = [f"the policy mentions {label}, which matches no device" for label in sorted(unmatched)[:20]]
    own = {ip_network(address.ip) for address in box.addresses}
    return warnings + [
        f'the rule on line {rule.line} names the box by its address, which has no effect; write "box"'
        for rule in policy.rules
        if BOX not in rule.destination.words and own.intersection(rule.destination.networks)
    ]


class Checker:
    def __init__(
        self,
        access: Access,
        box: Box,
        domain: str,
        devices: Collection[Device],
        local: Collection[Network] = (),
    ) -> None:
        """`local` holds the box's addresses outside the tunnel."""
        self._access, self._box, self._domain, self._devices = access, box, domain, devices
        self._local = local

    def _address(self, typed: str, version: int = 4) -> Address:
        try:
            return ip_address(typed.strip().strip("[]"))
        except ValueError:
            name = normalise_name(typed.strip().lower().removesuffix(f".{self._domain}"), "device")
        if name == BOX:
            return self._box.address.ip if version == 4 else self._box.address6.ip
        for device in self._devices:
            if device.name == name:
                return device.address6 if version == 6 and device.address6 else device.address
        if name == INTERNET:
            return STRANGERS[version]
        raise RefusedError(
            f"there is no device named {name}; `beamd device list` shows the names", "not_found"
        )

    def _holder(self, address: Address) -> Device | None:
        owners = [device for device in self._devices if address in device.addresses]
        routers = [device for device in self._devices if is_within(address, device.routes)]
        return next(iter((*owners, *routers)), None)

    def _is_box_in_tunnel(self, address: Address) -> bool:
        return any(address == own.ip for own in self._box.addresses)

    def _is_box(self, address: Address) -> bool:
        return self._is_box_in_tunnel(address) or (
            is_within(address, self._local) and not address.is_loopback
        )

    def check(self, typed_source: str, typed_target: str, protocol: str | None) -> Verdict:
        try:
            typed_destination, port = split_host_port(typed_target)
        except ValueError:
            if typed_target.count(":") == 1:
                raise RefusedError(f"{typed_target[:80]!r} has no valid port; write it as nas:22") from None
            typed_destination, port = typed_target, None
        protocol = protocol or ("icmp" if port is None else "tcp")
        if protocol not in PROTOCOLS or (protocol == "icmp") != (port is None):
            raise RefusedError(
                "tcp and udp need a port, and icmp has none; write the target as nas:22, or as nas"
            )
        destination = self._address(typed_destination, self._address(typed_source).version)
        source = self._address(typed_source, destination.version)
        if source.version != destination.version:
            raise RefusedError("the two ends differ in IP version; give both as IPv4 or both as IPv6")
        return self._decide(source, destination, protocol, port)

    def _decide(self, source: Address, destination: Address, protocol: str, port: int | None) -> Verdict:
        access, sender = self._access, self._holder(source)
        for device in filter(None, (sender, self._holder(destination))):
            if device.is_cut_off:
                return Verdict(False, f"{device.name} is {'banned' if device.banned else 'quarantined'}")
        if self._is_box(source):
            return Verdict(True, "the box may always connect")
        if sender is None:
            return Verdict(False, f"{source} is neither a device nor in a routed subnet")
        permits = access.permits(self._devices)
        if self._is_box(destination):
            if port == 53 and self._is_box_in_tunnel(destination):
                return Verdict(True, "every device may use the box's DNS")
            candidates = permits.to_box
        elif is_within(destination, (*access.subnets, *access.beside)):
            candidates = permits.to_networks
        elif is_within(destination, PRIVATE_NETWORKS):
            return Verdict(
                False, f"{destination} is private, and in no routed subnet or wireguard.lan_networks"
            )
        else:
            candidates = sorted(permits.to_networks + permits.to_internet, key=lambda each: each[0].number)
        for rule, permit in candidates:
            if permit.allows(source, destination, protocol, port):
                title = f' "{rule.name}"' if rule.name else ""
                return Verdict(
                    True, f"rule {rule.number}{title}, line {rule.line}", rule.number, rule.line, rule.name
                )
        return Verdict(False, "no rule allows it")
