"""The network's own DNS zones: A and AAAA for each device and the box, and PTR for their addresses."""

from collections.abc import Iterable
from ipaddress import ip_address

import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.reversename
import dns.rrset
from dns.rdatatype import RdataType

from beamd.wire._addresses import Address, Network

_TTL = 30


class Names:
    def __init__(self) -> None:
        self._domain = dns.name.root
        self._subnets: list[Network] = []
        self._addresses: dict[str, list[Address]] = {}
        self._labels: dict[Address, str] = {}

    def set_zones(self, domain: str, subnets: list[Network]) -> None:
        self._domain, self._subnets = dns.name.from_text(domain), subnets

    def set(self, label: str, addresses: Iterable[Address]) -> None:
        """No addresses removes the name."""
        for address in self._addresses.pop(label, ()):
            if self._labels.get(address) == label:
                del self._labels[address]
        if addresses := list(addresses):
            self._addresses[label] = addresses
            self._labels |= dict.fromkeys(addresses, label)

    def _records(self, name: dns.name.Name) -> dict[RdataType, list[str]] | None:
        """None for a name that does not exist. Raises LookupError if it is not ours to say."""
        if name.is_subdomain(self._domain):
            if name == self._domain:
                return {}
            if not (addresses := self._addresses.get(name.relativize(self._domain).to_text().lower())):
                return None
            return {
                RdataType.A: [str(address) for address in addresses if address.version == 4],
                RdataType.AAAA: [str(address) for address in addresses if address.version == 6],
            }
        try:
            address = ip_address(dns.reversename.to_address(name))
        except (dns.exception.DNSException, ValueError):
            raise LookupError from None
        if label := self._labels.get(address):
            return {RdataType.PTR: [f"{label}.{self._domain}"]}
        if not any(address in subnet for subnet in self._subnets):
            raise LookupError
        return None

    def answer(self, query: dns.message.Message) -> dns.message.Message | None:
        """The reply to a query with one question, or None if an upstream resolver must give it."""
        question = query.question[0]
        try:
            records = self._records(question.name)
        except LookupError:
            return None
        reply = dns.message.make_response(query, recursion_available=True)
        reply.flags |= dns.flags.AA
        if records is None:
            reply.set_rcode(dns.rcode.NXDOMAIN)
        elif values := records.get(question.rdtype):
            reply.answer.append(dns.rrset.from_text(question.name, _TTL, "IN", question.rdtype, *values))
        return reply
