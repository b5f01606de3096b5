"""TLS certificates: the one that the box makes for itself, and reading any other. Everything blocks."""

import contextlib
import os
import ssl
from collections.abc import Callable
from datetime import UTC, datetime
from ipaddress import ip_address
from typing import NamedTuple, TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from beamd._errors import BeamError
from beamd._text import decode_text
from beamd.identity._secrets import Secrets

_T = TypeVar("_T")

_FILE = "tls.pem"


def private_pem(key: PrivateKeyTypes) -> str:
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return key.private_bytes(*form).decode()


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _self_signed(hosts: list[str]) -> str:
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "beamd")])
    # Trust in it comes from pinning, and a box may first start before its clock is set.
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number())
        .not_valid_before(datetime(2020, 1, 1, tzinfo=UTC))
        .not_valid_after(datetime(2100, 1, 1, tzinfo=UTC))
        .add_extension(x509.SubjectAlternativeName(map(_alternative_name, hosts)), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(key, hashes.SHA256())
    )
    return certificate.public_bytes(serialization.Encoding.PEM).decode() + private_pem(key)


class Tls(NamedTuple):
    context: ssl.SSLContext
    leaf: x509.Certificate

    @property
    def certificate(self) -> str:
        """In PEM, without its chain or key."""
        return self.leaf.public_bytes(serialization.Encoding.PEM).decode()

    @property
    def names(self) -> list[str]:
        with contextlib.suppress(x509.ExtensionNotFound, ValueError):
            return [
                str(each.value)
                for each in self.leaf.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
            ]
        return []

    def covers(self, host: str) -> bool:
        return not {host, f"*.{host.partition('.')[2]}"}.isdisjoint(map(str.lower, self.names))


def _read(data: bytes, pem: Callable[[bytes], _T], der: Callable[[bytes], _T]) -> _T:
    text = decode_text(data)
    return pem("\n".join(map(str.strip, text.splitlines())).encode()) if "-----BEGIN" in text else der(data)


def parse_tls(chain: bytes, key: bytes, chain_name: object, key_name: object) -> Tls:
    """Either may be PEM or DER, and the chain in any order."""
    try:
        certificates = _read(
            chain, x509.load_pem_x509_certificates, lambda der: [x509.load_der_x509_certificate(der)]
        )
    except (ValueError, x509.InvalidVersion):
        raise BeamError(f"{chain_name} holds no certificate; give the full chain, in PEM") from None
    try:
        private = _read(
            key,
            lambda pem: serialization.load_pem_private_key(pem, None),
            lambda der: serialization.load_der_private_key(der, None),
        )
        leaf = next((each for each in certificates if each.public_key() == private.public_key()), None)
    except TypeError:
        raise BeamError(f"the key in {key_name} has a passphrase; take it off with `openssl pkey`") from None
    except (ValueError, UnsupportedAlgorithm):
        raise BeamError(f"{key_name} holds no private key; set tls.key to the file that does") from None
    if not leaf:
        raise BeamError(
            f"the key in {key_name} is not that of {chain_name}; give a pair that belongs together"
        )
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        # OpenSSL takes only a path, and the files may have changed since they were read.
        with open(os.memfd_create("tls"), "wb") as file:
            for each in (leaf, *(each for each in certificates if each != leaf)):
                file.write(each.public_bytes(serialization.Encoding.PEM))
            file.write(private_pem(private).encode())
            file.flush()
            context.load_cert_chain(f"/proc/self/fd/{file.fileno()}")
    except ssl.SSLError as error:
        raise BeamError(
            f"OpenSSL refuses {chain_name} ({error.reason}); get a stronger certificate"
        ) from None
    except OSError as error:
        raise BeamError(f"cannot load {chain_name}: {error.strerror}; check the box's limits") from None
    return Tls(context, leaf)


def load_own_tls(files: Secrets, public_host: str | None) -> Tls:
    hosts = dict.fromkeys(filter(None, (public_host, "localhost", "127.0.0.1", "::1")))
    pem = files.ensure(_FILE, lambda: _self_signed(list(hosts))).encode()
    try:
        return parse_tls(pem, pem, _FILE, _FILE)
    except BeamError:
        raise BeamError(
            f"{files.directory / _FILE} holds no certificate with its key; delete it to get a new one"
        ) from None
