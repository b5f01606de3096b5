"""What anyone, and what the admin, may know of exits. Both hold counts alone."""

from beamd._settings._schema import Settings
from beamd.coordinator._cohorts._nodes import Nodes
from beamd.coordinator._cohorts._placing import forwarders_for
from beamd.coordinator._cohorts._pool import Pool
from beamd.wire._addresses import join_host_port
from beamd.wire._bibeam import MAX_HOPS, Catalogue, ListedExit, node_id_of
from beamd.wire._leases import EXIT, FORWARDER
from beamd.wire._reports import ExitsReport, NodeReport


def catalogue(pool: Pool, settings: Settings, members: int) -> Catalogue:
    floor = settings.cohort.floor
    exits = [
        ListedExit(
            node.id,
            node.site.region,
            node.site.capacity,
            len(node.peers) < node.site.capacity,
            min(1 + len(forwarders_for(node, pool.nodes.values())), MAX_HOPS),
        )
        for node in sorted(pool.exits, key=lambda each: each.id)
        if node.site.capacity >= floor
    ]
    return Catalogue(floor, members * (settings.tokens.exit_quota + 1) < floor, members < floor, exits)


def report(pool: Pool, nodes: Nodes, settings: Settings, now: float) -> ExitsReport:
    rows = [
        (each.registration, each.role, nodes.satellites.status(each))
        for each in nodes.satellites.with_role(EXIT, FORWARDER)
    ]
    if nodes.own:
        own = pool.nodes.get(nodes.own_id)
        host = own.site.endpoint.rpartition(":")[0].strip("[]") if own else ""
        rows.insert(0, (nodes.own.describe(host), EXIT, "healthy" if own and own.healthy else "unhealthy"))
    reports = []
    for known, role, status in rows:
        node = pool.nodes.get(known.relay_id)
        reports.append(
            NodeReport(
                id=known.relay_id,
                node_id=node_id_of(known.relay_id),
                role=role,
                status=status,
                own=known.relay_id == nodes.own_id,
                endpoint=join_host_port(known.endpoints[0].ip, known.endpoints[0].port),
                region=known.region,
                capacity=known.capacity.max_sessions,
                seats=len(node.peers) if node else 0,
                cohort_size=node.cohort.size(now) if node and node.cohort else 0,
            )
        )
    waiting = sum(each.is_present(now) for each in pool.waiting)
    return ExitsReport(
        settings.cohort.floor, waiting, sum(bool(each.admissions) for each in pool.peers.values()), reports
    )


def floor_warning(settings: Settings) -> str | None:
    """A pass is good for two days and its seat for one more, and a member's named devices count too."""
    if settings.server.mode == "production" and 3 * settings.tokens.exit_quota + 1 >= settings.cohort.floor:
        return "with that tokens.exit_quota, one member can fill a cohort; lower it, or raise cohort.floor"
    return None
