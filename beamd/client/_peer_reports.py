"""What `beam status` and `beam ping` are told of each peer."""

from beamd._errors import BeamError
from beamd.client._messages import PeerStatus
from beamd.client._roster import BOX, Roster
from beamd.wire._names import normalise_name
from beamd.wire._network import Update


def _report(roster: Roster, name: str, address: str, address6: str | None = None) -> PeerStatus:
    if not (peering := roster.peering_with(name)):
        path, reason = ("direct", "by UDP") if name == BOX else ("hub", "the box forwards it")
        return PeerStatus(name, address, address6, path, reason)
    path, reason, round_trip = peering.describe()
    return PeerStatus(name, address, address6, path, reason, round_trip and round(round_trip * 1000, 3))


def report_box(roster: Roster, network: Update) -> PeerStatus | None:
    return _report(roster, BOX, *network.place.box_addresses[:2]) if network.place else None


def report_peers(roster: Roster, network: Update) -> list[PeerStatus]:
    peers = sorted(network.peers, key=lambda peer: peer.name)
    return [_report(roster, peer.name, peer.address, peer.address6) for peer in peers]


async def measure(roster: Roster, network: Update, typed: str) -> PeerStatus:
    bare = typed.lower().removesuffix(f".{network.place.domain}") if network.place else typed
    if peering := roster.peering_with(name := normalise_name(bare, "device")):
        await peering.measure()
    if name == BOX and (box := report_box(roster, network)):
        return box
    for peer in network.peers:
        if peer.name == name:
            return _report(roster, name, peer.address, peer.address6)
    raise BeamError(f"this machine has no peer named {name}; `beam status` lists its peers")
