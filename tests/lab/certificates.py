"""A certificate authority of the test's own."""

import base64
import hashlib
import socket
import ssl
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

PEM, DER = serialization.Encoding.PEM, serialization.Encoding.DER
NAME = "vpn.example"


class Issued:
    def __init__(self, name, issuer=None, days=30):
        self.key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
        self.subject = x509.Name.from_rfc4514_string(f"CN={name}")
        signer = issuer or self
        builder = (
            x509.CertificateBuilder(
                signer.subject, self.subject, self.key.public_key(), x509.random_serial_number()
            )
            .not_valid_before(now - timedelta(days=9))
            .not_valid_after(now + timedelta(days=days))
            .add_extension(x509.BasicConstraints(ca=not issuer, path_length=None), critical=True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(self.key.public_key()), critical=False)
            .add_extension(
                x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.key.public_key()), critical=False
            )
        )
        if issuer:
            builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(name)]), critical=False)
        else:
            builder = builder.add_extension(
                x509.KeyUsage(*[False] * 5, True, True, False, False), critical=True
            )
        self.certificate = builder.sign(signer.key, hashes.SHA256())
        self.pem = self.certificate.public_bytes(PEM).decode()
        self.key_pem = self.key.private_bytes(
            PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        ).decode()

    @property
    def pin(self):
        """As Chromium takes a key that it is to trust."""
        spki = self.key.public_key().public_bytes(DER, serialization.PublicFormat.SubjectPublicKeyInfo)
        return base64.b64encode(hashlib.sha256(spki).digest()).decode()


def served(host, address, port=8443, trusting=None):
    """The certificate that a server shows. With `trusting`, in PEM, it must verify for NAME."""
    context = ssl.create_default_context(cadata=trusting)
    if not trusting:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    with host.socket(address, socket.SOCK_STREAM) as plain:
        plain.connect((address, port))
        with context.wrap_socket(plain, server_hostname=NAME) as secured:
            return x509.load_der_x509_certificate(secured.getpeercert(binary_form=True))


def with_own_certificate(box, issued):
    """The settings that have the box serve it."""
    files = box.host.write("chain.pem", issued.pem), box.host.write("key.pem", issued.key_pem)
    return f'server.public_host = "{NAME}"\ntls.certificate = "{files[0]}"\ntls.key = "{files[1]}"\n'


def name_the_box(host, address):
    host.run(
        ["mount", "--bind", host.write("hosts", f"127.0.0.1 localhost\n{address} {NAME}\n"), "/etc/hosts"]
    )
    return host
