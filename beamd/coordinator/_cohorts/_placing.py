"""Which waiting peers can enter an exit's cohort together, and by which forwarders. Changes nothing."""

import random
from collections import Counter
from collections.abc import Collection, Iterable

from beamd.coordinator._cohorts._model import Node, Peer, Wish

_random = random.SystemRandom()


def forwarders_for(exit_node: Node, nodes: Iterable[Node]) -> list[Node]:
    """Each hop knows its neighbours by one address, so a chain keeps to one IP version."""
    return [
        each
        for each in nodes
        if each.healthy and not each.site.offer and each.site.is_ipv6 == exit_node.site.is_ipv6
    ]


def choose_path(
    peer: Peer, wish: Wish, exit_node: Node, forwarders: list[Node], promised: Counter[Node]
) -> list[Node] | None:
    """The forwarders, or None if there is no room. A peer keeps those that it has: each new first hop
    would be one more that learns its address."""
    if not exit_node.has_room_for(peer, promised[exit_node]):
        return None
    if wish.hops == 1:
        return []
    usable = [each for each in forwarders if each.has_room_for(peer, promised[each])]
    kept = peer.admissions[-1].forwarders if peer.admissions and peer.may_keep_path else []
    path = list(
        dict.fromkeys((*(each for each in kept if each in usable), *_random.sample(usable, len(usable))))
    )
    return path[: wish.hops - 1] if len(path) >= wish.hops - 1 else None


def suitors(exit_node: Node, waiting: Iterable[Peer], now: float) -> list[Peer]:
    return [
        peer
        for peer in waiting
        if peer.wish
        and peer.wish.region in (None, exit_node.site.region)
        and peer.is_present(now)
        and (now >= peer.free_at or exit_node in peer.preferred)
    ]


def crowd(exit_node: Node, newcomers: Iterable[Peer], now: float, enough: int) -> int:
    """How many would count in its cohort, up to `enough`."""
    holders = {peer.registration.holder for peer in newcomers}
    for member in exit_node.cohort.members if exit_node.cohort else ():
        if len(holders) >= enough:
            break
        if member.is_riding(now):
            holders.add(member.registration.holder)
    return len(holders)


def plan(exit_node: Node, peers: Collection[Peer], forwarders: list[Node]) -> dict[Peer, list[Node]]:
    """Those that fit. One of each holder comes first, so that a member's many devices keep nobody out."""
    firsts = {peer.registration.holder: peer for peer in reversed(list(peers))}
    paths, promised = {}, Counter[Node]()
    for peer in sorted(peers, key=lambda each: firsts[each.registration.holder] is not each):
        if peer.wish and (path := choose_path(peer, peer.wish, exit_node, forwarders, promised)) is not None:
            paths[peer] = path
            promised.update(each for each in (*path, exit_node) if peer not in each.peers)
    return paths
