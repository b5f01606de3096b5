from ipaddress import ip_interface, ip_network

from beamd.client._candidates import own_endpoints, paths_to, worth_trying
from beamd.wire._leases import Endpoint

OWN = [ip_interface("192.168.1.10/24")]


def tried(*addresses, same_site=False):
    endpoints = worth_trying([Endpoint(each, 7) for each in addresses], OWN, same_site=same_site)
    return [path.endpoint.rpartition(":")[0] for path in paths_to(endpoints, [ip_network("10.44.0.0/16")])]


def test_a_private_address_elsewhere_is_tried_only_at_the_same_site():
    addresses = "203.0.113.9", "2001:db8::9", "192.168.1.11", "192.168.2.11"
    assert tried(*addresses) == ["203.0.113.9", "[2001:db8::9]", "192.168.1.11"]
    assert tried(*addresses, same_site=True)[3:] == ["192.168.2.11"]
    assert tried("192.168.1.10") == []


def test_a_peer_cannot_aim_this_machine_at_special_addresses_or_into_the_tunnel():
    special = "127.0.0.1", "::1", "::ffff:127.0.0.1", "0.0.0.0", "224.0.0.1", "255.255.255.255", "169.254.7.7"
    assert tried(*special, "fe80::1%lo", "10.44.0.1", "a.example", "", same_site=True) == []


def test_a_machine_names_a_few_of_its_own_addresses():
    addresses = map(ip_interface, ["169.254.7.7/16", *(f"192.168.{each}.1/24" for each in range(20))])
    assert own_endpoints(addresses, 7) == [Endpoint(f"192.168.{each}.1", 7) for each in range(8)]
