"""A certificate authority for tests and benchmarks."""

import ipaddress
import itertools
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

LOCAL = ("localhost", "127.0.0.1", "::1")

_PEM = serialization.Encoding.PEM


class Issued(NamedTuple):
    certificate: Path
    private_key: Path

    @property
    def settings(self):
        """The lines for [server]."""
        return f'certificate = "{self.certificate}"\nprivate_key = "{self.private_key}"\n'


class Authority:
    """Writes its own certificate to `ca_file`, and those that it issues beside it."""

    def __init__(self, directory):
        self._directory = Path(directory).absolute()
        self._directory.mkdir(parents=True, exist_ok=True)
        self._numbers = itertools.count()
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _name(f"Test CA {x509.random_serial_number() % 10**9}")
        usage = x509.KeyUsage(*[False] * 5, True, True, False, False)
        extensions = [x509.BasicConstraints(True, None), usage]
        self.ca_file = self._directory / "ca.pem"
        self.ca_file.write_bytes(self._sign(self._name, self._key, 30, extensions))

    def issue(self, names=LOCAL, days=30, extensions=()):
        """A server's certificate; with negative `days`, one that has expired."""
        key, number = ec.generate_private_key(ec.SECP256R1()), next(self._numbers)
        if names:
            extensions = [*extensions, x509.SubjectAlternativeName(map(_alternative, names))]
        issued = Issued(*(self._directory / f"{number}.{kind}" for kind in ("pem", "key")))
        issued.certificate.write_bytes(self._sign(_name("localhost"), key, days, extensions))
        issued.private_key.write_bytes(
            key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        return issued

    def _sign(self, subject, key, days, extensions):
        now = datetime.now(UTC)
        builder = x509.CertificateBuilder(
            self._name,
            subject,
            key.public_key(),
            x509.random_serial_number(),
            now - timedelta(30),
            now + timedelta(days),
        )
        for extension in (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()),
            *extensions,
        ):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(self._key, hashes.SHA256()).public_bytes(_PEM)


def _name(text):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _alternative(name):
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name)
