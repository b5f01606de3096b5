"""The box's nftables rules. Everything put into them is a parsed address or a checked name."""

from ipaddress import ip_network

from beamd.coordinator._access import Access, Permits
from beamd.coordinator._box import Box
from beamd.host._forwarding import Closed
from beamd.wire._addresses import PRIVATE_NETWORKS
from beamd.wire._nft_text import CLAMP_MSS, REFUSE, address_rules, render_guard, render_permits, spare_ports
from beamd.wire._permits import Permit

TABLE = "beamd"


def render_rules(
    interface: str, box: Box, access: Access, permits: Permits, closed: Closed, udp_ports: list[int]
) -> str:
    tunnel = f'"{interface}"'
    to_box, to_networks, to_internet = (render_permits(permit for _, permit in each) for each in permits)
    own = [ip_network(address.ip) for address in box.addresses]
    from_our_ports = f"udp sport {{ {', '.join(map(str, udp_ports))} }}"
    to_dns = Permit([*access.subnets, *access.routed], own, ("tcp", "udp"), ((53, 53),))
    return f"""
        chain input {{
            type filter hook input priority filter; policy accept;
            {address_rules(f'iifname != {{ "lo", {tunnel} }}', "daddr", box.subnets, "drop")}
            iifname != {tunnel} accept
            ct state related accept
            ct direction reply accept
            ct direction original goto to_box
            drop
        }}
        chain forward {{
            type filter hook forward priority filter; policy accept;
            iifname != {tunnel} oifname != {tunnel} accept
            {CLAMP_MSS}
            ct state invalid,untracked drop
            {address_rules(f"iifname != {tunnel}", "saddr", box.subnets, "drop")}
            ct state related accept
            iifname {tunnel} ct direction original goto from_devices
            oifname {tunnel} ct direction reply goto from_devices
            ct status dnat accept
            drop
        }}
        {render_guard(closed)}
        chain from_devices {{
            ct status dnat goto to_box
            {address_rules("ct original", "daddr", (*access.subnets, *access.beside), "goto inside")}
            {address_rules("ct original", "daddr", PRIVATE_NETWORKS, REFUSE)}
            jump to_networks
            {to_internet}
            {REFUSE}
        }}
        chain inside {{
            jump to_networks
            {REFUSE}
        }}
        chain to_networks {{
            {to_networks}
        }}
        chain to_box {{
            {render_permits([to_dns])}
            {to_box}
            {REFUSE}
        }}
        chain output {{
            type filter hook output priority filter; policy accept;
            oifname != {tunnel} accept
            # A device that roamed to a tunnel address would have our packets encrypted round and round.
            udp sport {box.port} drop
            icmp type redirect drop
            icmpv6 type nd-redirect drop
            ct state established ct direction reply goto to_box
        }}
        chain postrouting {{
            type nat hook postrouting priority srcnat; policy accept;
            iifname {tunnel} oifname != {tunnel} {from_our_ports} masquerade to {spare_ports(udp_ports)}
            iifname {tunnel} oifname != {tunnel} masquerade
        }}
    """
