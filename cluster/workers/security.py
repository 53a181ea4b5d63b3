"""Throwaway TLS credentials. Whoever can talk to a dask scheduler can run code as its owner."""

import datetime
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from distributed.security import Security

CLOCK_SKEW = datetime.timedelta(days=1)  # dask's own temporary certificate is refused by a node whose clock is behind
LIFETIME = datetime.timedelta(days=365)


class Credentials(NamedTuple):
    """A self-signed certificate and its key, in PEM. Each end of a connection must show that it holds the key."""

    certificate: str
    key: str

    def __repr__(self) -> str:
        return "Credentials(...)"

    def for_dask(self) -> "Security":
        from distributed.security import Security

        roles = ("client", "scheduler", "worker")
        return Security(
            require_encryption=True,
            tls_ca_file=self.certificate,
            **{f"tls_{role}_cert": self.certificate for role in roles},
            **{f"tls_{role}_key": self.key for role in roles},
        )


def new_credentials() -> Credentials:
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes
    from cryptography.hazmat.primitives.asymmetric import ec
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name.from_rfc4514_string("CN=ecosweep")
    now = datetime.datetime.now(datetime.UTC)
    certificate = x509.CertificateBuilder(
        issuer_name=name,
        subject_name=name,
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=(now - CLOCK_SKEW).replace(tzinfo=None),
        not_valid_after=(now + LIFETIME).replace(tzinfo=None),
    ).sign(key, hashes.SHA256())
    return Credentials(
        certificate.public_bytes(Encoding.PEM).decode(),
        key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode(),
    )
