"""The life of cohorts: pending, live and re-pooled. Never waits, and takes the time as an argument.

A waiting peer is tied to no exit. It is placed once some exit that suits it would reach the floor, so
those who wait are never split between cohorts that each fall short.
"""

import os
from collections import Counter
from collections.abc import Callable, Collection
from typing import Protocol

from beamd._errors import RefusedError
from beamd._settings._schema import Cohort as CohortSettings
from beamd.coordinator._cohorts import _placing
from beamd.coordinator._cohorts._model import Admission, Cohort, Node, Peer, Registration, Site, Wish
from beamd.wire._bibeam import SILENCE_SECONDS, node_id_of
from beamd.wire._ulids import new_ulid

MAX_PEERS, MAX_PER_DEVICE = 8192, 4
_LONGEST_LEAD = 30
_SHORTEST_LIFE = 5  # or a fast seat could have its cohort rotate without pause
_AVOID_SECONDS = 15


class Listener(Protocol):
    def admitted(self, admissions: list[Admission]) -> None: ...

    def rotated(self, admission: Admission, next_cohort_id: str) -> None: ...

    def revoked(self, admission: Admission) -> None: ...

    def forgot(self, key: str, reason: str) -> None: ...


class Pool:
    def __init__(self, settings: Callable[[], CohortSettings], listener: Listener) -> None:
        self.peers: dict[str, Peer] = {}
        self.waiting: dict[Peer, None] = {}
        """In the order in which they came."""
        self.nodes: dict[str, Node] = {}
        """By relay id."""
        self._settings, self._listener, self._serial = settings, listener, 0
        self._keys: dict[bytes, Peer] = {}

    @property
    def _lead(self) -> int:
        """How long before their tokens end a cohort's members are sent to match again."""
        return min(_LONGEST_LEAD, self._settings().rotation_seconds // 3)

    @property
    def exits(self) -> list[Node]:
        """The fullest first."""
        usable = (each for each in self.nodes.values() if each.healthy and each.site.offer)
        return sorted(usable, key=lambda each: -len(each.peers))

    def match_nodes(self, sites: dict[str, Site], known: Collection[str], now: float) -> None:
        """`sites` are the healthy. Whoever went by one that has changed or failed is sent to match again."""
        for relay_id, site in sites.items():
            if relay_id not in self.nodes:
                self.nodes[relay_id] = Node(node_id_of(relay_id), relay_id, site, new_ulid(now))
        for relay_id, node in list(self.nodes.items()):
            was, node.site, node.healthy = node.site, sites.get(relay_id, node.site), relay_id in sites
            if not node.healthy or was._replace(capacity=node.site.capacity) != node.site:
                self._close_cohort(node)
                for admission in (each for peer in node.peers for each in peer.admissions):
                    if node in admission.path:
                        self._send_back(admission)
            if not node.healthy and relay_id not in known:
                del self.nodes[relay_id]

    def _send_back(self, admission: Admission) -> None:
        if admission.is_current:
            admission.is_current, exit_node = False, admission.cohort.exit
            self._listener.rotated(
                admission, exit_node.cohort.id if exit_node.cohort else exit_node.next_cohort_id
            )

    def _close_cohort(self, node: Node) -> None:
        if cohort := node.cohort:
            node.cohort = None
            for member in cohort.members:
                self._send_back(member.admissions[-1])

    def _rotate_due(self, now: float) -> None:
        for node in self.nodes.values():
            if cohort := node.cohort:
                due = (
                    min(cohort.repool_at, cohort.began_at + _SHORTEST_LIFE)
                    if cohort.is_spent
                    else cohort.repool_at
                )
                if now >= due:
                    self._close_cohort(node)

    def note_spent(self, relay_id: str, cohort_ids: Collection[str]) -> None:
        """One seat alone would stand out by a new key, so its byte cap rotates the whole cohort."""
        if (node := self.nodes.get(relay_id)) and node.cohort and node.cohort.id in cohort_ids:
            node.cohort.is_spent = True

    def hear(self, registration: Registration, now: float) -> Peer:
        if not (peer := self.peers.get(registration.key)):
            siblings = (
                [each for each in self.peers.values() if each.registration.device == registration.device]
                if registration.device
                else []
            )
            if len(siblings) >= MAX_PER_DEVICE:
                self.remove(
                    min(siblings, key=lambda each: each.heard_at),
                    f"a device has at most {MAX_PER_DEVICE} peers",
                )
            if len(self.peers) >= MAX_PEERS:
                raise RefusedError(
                    f"the box has its limit of {MAX_PEERS} peers; try again later",
                    "rate.limited",
                    retry_after=60,
                )
            peer = self.peers[registration.key] = Peer(registration, now)
        peer.registration, peer.heard_at, peer.has_left = registration, now, False
        return peer

    def _retire(self, admission: Admission, *, revoke: bool) -> None:
        (peer := admission.peer).admissions.remove(admission)
        admission.is_current = False
        if not any(each.cohort is admission.cohort for each in peer.admissions):
            admission.cohort.members.discard(peer)
        for node in admission.path:
            if not any(node in each.path for each in peer.admissions):
                node.peers.discard(peer)
            if revoke:
                node.revoked.append(admission)
        if revoke:
            self._listener.revoked(admission)

    def _stop_waiting(self, peer: Peer) -> None:
        self.waiting.pop(peer, None)
        peer.wish = None

    def remove(self, peer: Peer, reason: str) -> None:
        self._stop_waiting(peer)
        for admission in list(peer.admissions):
            self._retire(admission, revoke=True)
        del self.peers[peer.registration.key]
        self._listener.forgot(peer.registration.key, reason)

    def _choices(self, peer: Peer, wish: Wish) -> list[Node]:
        exits = [each for each in self.exits if each.site.capacity >= self._settings().floor]
        in_region = [each for each in exits if wish.region in (None, each.site.region)]
        with_room = [each for each in in_region if each.has_room_for(peer)]
        if choices := [
            each
            for each in with_room
            if _placing.choose_path(
                peer, wish, each, _placing.forwarders_for(each, self.nodes.values()), Counter()
            )
            is not None
        ]:
            return choices
        causes = (
            (exits, "no exit is running; ask the admin"),
            (in_region, f"no exit is in the region {wish.region}; choose another"),
            (with_room, "every exit is full; try again later"),
            (choices, f"{wish.hops} hops need {wish.hops - 1} forwarder(s) with room; ask for fewer hops"),
        )
        raise RefusedError(next(cause for found, cause in causes if not found), "match.no_exit_available")

    def ask(self, peer: Peer, wish: Wish, now: float, *, failed: bool = False) -> None:
        """It replaces any earlier wait of the peer's. One that is live with this very wish stays so."""
        self._rotate_due(now)
        if peer.admission_for(wish):
            self._stop_waiting(peer)
            return
        holder = self._keys.get(wish.wireguard_key, peer)
        if holder is not peer and self.peers.get(holder.registration.key) is holder:
            raise RefusedError("that WireGuard key is in use; each peer needs a key of its own")
        choices = self._choices(peer, wish)
        if wish != peer.wish:
            self._set_preference(peer, choices, now, failed=failed)
        peer.wish, self.waiting[peer], self._keys[wish.wireguard_key] = wish, None, peer
        self._release(now)

    def _set_preference(self, peer: Peer, choices: list[Node], now: float, *, failed: bool) -> None:
        """Its connections survive only on the same exit, so it gives that cohort a moment to form."""
        last = {peer.admissions[-1].cohort.exit} if peer.admissions else set()
        peer.preferred = frozenset(set(choices) - last if failed else set(choices) & last)
        peer.free_at = now + (_AVOID_SECONDS if failed else self._lead / 2) if peer.preferred else 0
        peer.failures, peer.may_keep_path = peer.failures + failed, not failed

    def crowd_for(self, peer: Peer, now: float) -> int:
        """The nearest that a cohort for this peer has come to the floor."""
        floor, sizes = self._settings().floor, [0]
        for node in self.exits:
            if peer in (suitors := _placing.suitors(node, self.waiting, now)):
                sizes.append(_placing.crowd(node, suitors, now, floor))
        return min(max(sizes), floor - 1)

    def _release(self, now: float) -> None:
        floor = self._settings().floor
        for node in self.exits:
            if len(self.waiting) + (len(node.cohort.members) if node.cohort else 0) < floor:
                continue
            suitors = _placing.suitors(node, self.waiting, now)
            if suitors and _placing.crowd(node, suitors, now, floor) >= floor:
                paths = _placing.plan(node, suitors, _placing.forwarders_for(node, self.nodes.values()))
                until = now + self._settings().rotation_seconds
                numbers = {peer: number for peer in paths if (number := node.number_for(peer, now, until))}
                if numbers and _placing.crowd(node, numbers, now, floor) >= floor:
                    cohort = node.cohort or self._open_cohort(node, now)
                    self._listener.admitted(
                        [self._admit(each, cohort, paths[each], numbers[each], now) for each in numbers]
                    )

    def _open_cohort(self, node: Node, now: float) -> Cohort:
        deadline = int(now) + self._settings().rotation_seconds
        node.cohort = Cohort(node.next_cohort_id, node, now, deadline - self._lead, deadline)
        node.next_cohort_id = new_ulid(now)
        return node.cohort

    def _admit(
        self, peer: Peer, cohort: Cohort, forwarders: list[Node], number: int, now: float
    ) -> Admission:
        assert peer.wish
        self._serial, path = max(self._serial + 1, int(now * 1_000_000)), (*forwarders, cohort.exit)
        chain = (new_ulid(now), os.urandom(32)) if forwarders else (None, None)
        admission = Admission(
            peer, peer.wish, cohort, forwarders, [each.site for each in path], number, self._serial, *chain
        )
        if len(peer.admissions) > 1:
            self._retire(peer.admissions[0], revoke=True)
        for older in peer.admissions:
            older.is_current = False
            older.cohort.members.discard(peer)
        peer.admissions.append(admission)
        for group in (cohort.members, *(each.peers for each in path)):
            group.add(peer)
        self._stop_waiting(peer)
        return admission

    def tick(self, now: float) -> None:
        """Call each second while there are peers."""
        self._rotate_due(now)
        self._keys = {}
        for peer in list(self.peers.values()):
            for admission in [each for each in peer.admissions if now >= each.cohort.deadline]:
                self._retire(admission, revoke=False)
            if now - peer.heard_at >= SILENCE_SECONDS:
                self._stop_waiting(peer)
                if not peer.admissions:
                    self.remove(peer, f"no heartbeat for {SILENCE_SECONDS} s")
            for wish in filter(None, (peer.wish, *(each.wish for each in peer.admissions))):
                self._keys[wish.wireguard_key] = peer
        for node in self.nodes.values():
            node.forget_past(now)
        self._release(now)
