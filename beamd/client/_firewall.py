"""A `beam` machine's nftables rules: the policy's inbound part, and what its routes need."""

from collections.abc import Collection

from beamd.client._dialling import OUTSIDE_MARK
from beamd.client._environment import exit_interface_of
from beamd.client._view import View
from beamd.host._forwarding import Closed
from beamd.wire._nft_text import CLAMP_MSS, REFUSE, address_rules, render_guard, render_permits


def _full_tunnel(tunnel: str, view: View, listening: Collection[int]) -> str:
    """Replies must carry the mark too, for reverse-path filtering. A connection that came from outside
    is answered the way that it came. One that is older than these rules, such as the SSH session that
    turned them on, is known by its port."""
    ports = ", ".join(map(str, sorted(listening)))
    served = f"tcp sport {{ {ports} }} ct mark set {OUTSIDE_MARK} meta mark set {OUTSIDE_MARK} accept"
    return f"""
        chain mark_inward {{
            type filter hook prerouting priority mangle; policy accept;
            iifname {{ "lo", {tunnel} }} accept
            ct mark 0 ct direction original fib daddr type local ct mark set {OUTSIDE_MARK}
            ct mark {OUTSIDE_MARK} meta mark set {OUTSIDE_MARK}
        }}
        chain mark_outward {{
            type route hook output priority mangle; policy accept;
            meta mark {OUTSIDE_MARK} ct mark set {OUTSIDE_MARK} accept
            ct mark {OUTSIDE_MARK} ct direction reply meta mark set {OUTSIDE_MARK} accept
            oifname != {tunnel} accept
            {address_rules("", "saddr", (*view.own_networks, *view.routes), "accept")}
            {address_rules("", "daddr", view.networks, "accept")}
            {ports and served}
            # Opened before the tunnel, from an address that the box would drop. Better cut than hanging.
            meta l4proto tcp reject with tcp reset
        }}
    """


def _dns_inside(interface: str) -> str:
    """The resolver falls back to the local network's servers whenever the box is slow to answer."""
    return f"""
        chain dns_inside {{
            type filter hook output priority filter; policy accept;
            oifname {{ "lo", "{interface}", "{exit_interface_of(interface)}" }} accept
            meta mark != {OUTSIDE_MARK} meta l4proto {{ tcp, udp }} th dport 53 ct direction original reject
        }}
    """


def _router(tunnel: str, view: View, closed: Closed) -> str:
    """The LAN needs no route back: it sees the packets come from this machine. The box believes that
    whatever comes from here with a LAN address is the LAN's, so it must have come in from that side."""
    inward = f"iifname != {tunnel} oifname {tunnel} ct direction original"
    return f"""
        {render_guard(closed)}
        chain from_the_lan {{
            type filter hook forward priority filter; policy accept;
            {address_rules(inward, "saddr", view.routes, "fib saddr . iif oif missing drop")}
        }}
        chain postrouting {{
            type nat hook postrouting priority srcnat; policy accept;
            {address_rules(f"iifname {tunnel} oifname != {tunnel}", "daddr", view.routes, "masquerade")}
        }}
    """


def render_rules(
    interface: str, view: View, *, listening: Collection[int] | None, dns_inside: bool, closed: Closed | None
) -> str:
    """`listening` is given for a full tunnel, and `closed` for a machine that routes a subnet."""
    tunnel = f'"{interface}"'
    stranger = f'iifname != {{ "lo", {tunnel} }}'
    return f"""
        chain input {{
            type filter hook input priority filter; policy accept;
            {address_rules(stranger, "daddr", view.own_networks, "drop")}
            iifname != {tunnel} accept
            ct state related accept
            ct direction reply accept
            ct direction original goto inbound
            drop
        }}
        chain forward {{
            type filter hook forward priority filter; policy accept;
            iifname != {tunnel} oifname != {tunnel} accept
            {CLAMP_MSS}
            ct state invalid,untracked drop
            {address_rules(f"iifname != {tunnel}", "saddr", view.own_networks, "drop")}
            ct state related accept
            iifname {tunnel} ct direction original goto onward
            oifname {tunnel} ct direction reply goto onward
        }}
        chain onward {{
            ct status dnat goto inbound
            {address_rules("ct original", "daddr", view.routes, "goto inbound")}
            {REFUSE}
        }}
        chain output {{
            type filter hook output priority filter; policy accept;
            oifname != {tunnel} accept
            # A packet that its mark has just rerouted still shows its old interface here.
            meta mark {OUTSIDE_MARK} accept
            ct state established ct direction reply goto inbound
        }}
        chain no_loop {{
            type filter hook postrouting priority filter; policy accept;
            oifname {tunnel} meta mark {OUTSIDE_MARK} drop
        }}
        chain inbound {{
            {render_permits(view.permits)}
            {REFUSE}
        }}
        {"" if listening is None else _full_tunnel(tunnel, view, listening)}
        {_dns_inside(interface) if dns_inside else ""}
        {_router(tunnel, view, closed) if closed else ""}
    """
