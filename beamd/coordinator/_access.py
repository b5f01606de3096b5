"""The policy applied to the devices that exist: who may open what, in addresses."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from beamd.coordinator._box import Box
from beamd.coordinator._policy_file import BOX, EVERY_DEVICE, INTERNET, SUBNETS, Policy, Rule, Side, labels_of
from beamd.identity._devices import Device
from beamd.wire._addresses import Network, covers, overlap
from beamd.wire._network import Inbound
from beamd.wire._permits import Permit


class Permits(NamedTuple):
    """Each list is for one kind of destination, and is in the order of the rules."""

    to_box: list[tuple[Rule, Permit]]
    to_networks: list[tuple[Rule, Permit]]
    to_internet: list[tuple[Rule, Permit]]


class Roles(NamedTuple):
    """A bit for each rule whose source, and whose destination, covers a device or a subnet behind it."""

    source: int
    destination: int

    def meets(self, other: "Roles") -> bool:
        """Whether either may open a connection to the other."""
        return bool(self.source & other.destination or self.destination & other.source)


def _common(ours: Iterable[Network], theirs: list[Network]) -> list[Network]:
    """Two networks that overlap have the narrower in common."""
    pairs = ((one, other) for one in ours for other in theirs if overlap(one, other))
    return list(dict.fromkeys(max(pair, key=lambda each: each.prefixlen) for pair in pairs))


class Access:
    """Make a new one when the policy, the settings or any route changes."""

    def __init__(
        self, policy: Policy, box: Box, lan_networks: Iterable[Network], devices: Iterable[Device]
    ) -> None:
        self.policy, self.subnets = policy, box.subnets
        self.routed = [route for device in devices for route in device.routes]
        self.beside = [*self.routed, *lan_networks]
        """All that is reached through the box but is neither a device nor the internet."""

    def _fixed(self, side: Side, subnets: list[Network]) -> list[Network]:
        """The part of a side that no join or removal alters."""
        every_device = self.subnets if EVERY_DEVICE in side.words else ()
        return [*every_device, *(subnets if SUBNETS in side.words else ()), *side.networks]

    def _sources(self, rule: Rule) -> list[Network]:
        return self._fixed(rule.source, self.routed)

    def _destinations(self, rule: Rule) -> list[Network]:
        return self._fixed(rule.destination, self.beside)

    def mentions(self, device: Device) -> bool:
        """Whether the box's rules hold its addresses, and so change with it."""
        return not self.policy.labels.isdisjoint(labels_of(device))

    def permits(self, devices: Iterable[Device]) -> Permits:
        labelled: dict[str, list[Network]] = {label: [] for label in self.policy.labels}
        for device in devices if labelled else ():
            for label in labels_of(device) & self.policy.labels:
                labelled[label] += device.networks

        def named(side: Side) -> list[Network]:
            return [network for label in side.labels for network in labelled[label]]

        permits = Permits([], [], [])
        for rule in self.policy.rules:
            permit = Permit([*self._sources(rule), *named(rule.source)], None, rule.protocols, rule.ports)
            if BOX in rule.destination.words:
                permits.to_box.append((rule, permit))
            if INTERNET in rule.destination.words:
                permits.to_internet.append((rule, permit))
            destinations = [*self._destinations(rule), *named(rule.destination)]
            permits.to_networks.append((rule, permit._replace(destinations=destinations)))
        return permits

    def _parts(self, device: Device, side: Side) -> list[Network]:
        """What a side covers of a device's addresses and subnets."""
        own = device.networks
        whole = own if EVERY_DEVICE in side.words or not side.labels.isdisjoint(labels_of(device)) else []
        behind = device.routes if SUBNETS in side.words else ()
        return [*whole, *behind, *_common(side.networks, [*own, *device.routes])]

    def roles(self, device: Device) -> Roles:
        rules = self.policy.rules
        return Roles(
            sum(1 << rule.number for rule in rules if self._parts(device, rule.source)),
            sum(1 << rule.number for rule in rules if self._parts(device, rule.destination)),
        )

    def allows_tcp(self, visitor: Device, owner: Device, port: int | None) -> bool:
        """From the one's own address to the other's. With no `port`, to every port."""

        def covers_device(side: Side, device: Device) -> bool:
            return device.networks[0] in self._parts(device, side)

        return any(
            (not rule.protocols or "tcp" in rule.protocols)
            and (
                not rule.ports
                or any(low <= (port or 1) and (port or 65535) <= high for low, high in rule.ports)
            )
            and covers_device(rule.source, visitor)
            and covers_device(rule.destination, owner)
            for rule in self.policy.rules
        )

    def named_source_of(self, device: Device) -> list[int]:
        labels = labels_of(device)
        return [rule.number for rule in self.policy.rules if not rule.source.labels.isdisjoint(labels)]

    def inbound(self, device: Device) -> Iterator[Inbound]:
        for rule in self.policy.rules:
            if parts := self._parts(device, rule.destination):
                sources, destinations = list(map(str, self._sources(rule))), list(map(str, parts))
                yield Inbound(rule.number, sources, destinations, list(rule.protocols), list(rule.ports))

    def networks_for(self, device: Device) -> list[Network]:
        """The subnets that a device may reach or be reached from, and so needs routes to."""
        relevant: list[Network] = []
        for rule in self.policy.rules:
            for near, far, subnets in (
                (rule.source, rule.destination, self.beside),
                (rule.destination, rule.source, self.routed),
            ):
                if self._parts(device, near):
                    relevant += subnets if SUBNETS in far.words else _common(far.networks, subnets)
        wanted = dict.fromkeys((*self.subnets, *relevant))
        return [each for each in wanted if not any(covers(own, each) for own in device.routes)]

    def reaches_internet(self, device: Device) -> bool:
        rules = self.policy.rules
        return any(INTERNET in rule.destination.words and self._parts(device, rule.source) for rule in rules)
