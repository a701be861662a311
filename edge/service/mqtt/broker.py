"""A broker's address and credentials."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import SplitResult, unquote, urlsplit

from firmware_bridge.errors import LinkError

PASSWORD_VARIABLE = "FRACBOX_MQTT_PASSWORD"
_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}  # by scheme


@dataclass(frozen=True)
class Broker:
    """Printing one never shows the password."""

    host: str
    port: int
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        scheme = "mqtts" if self.tls else "mqtt"
        return f"{scheme}://{self.host}:{self.port}"


def parse_broker(
    url: str,
    ca: Path | None = None,
    cert: Path | None = None,
    key: Path | None = None,
    password_file: Path | None = None,
) -> Broker:
    """The broker that the command line names.

    Args:
        url: mqtt://[USER@]HOST[:PORT], or mqtts:// for TLS.
        ca: the authority that signed the broker's certificate; the system's by default.
        cert: a client certificate.
        key: its private key, unless that is in the same file.
        password_file: holds the password; by default it is taken from the environment.

    Raises:
        LinkError: if these do not fit together or cannot be read. The message never repeats the URL.
    """
    parts = _split_url(url)
    if parts.password is not None:
        raise LinkError(
            "--broker: anyone on this machine can read a password in the URL; use --password-file or"
            f" {PASSWORD_VARIABLE}"
        )
    if (ca or cert or key) and parts.scheme == "mqtt":
        raise LinkError("--broker: certificates are given, but mqtt:// is not encrypted; write mqtts://")
    if key and not cert:
        raise LinkError(f"{key}: a key needs its certificate; add --cert")
    if password_file and not parts.username:
        raise LinkError("--broker: a password needs a user; write mqtts://USER@HOST:PORT")

    password = _read_password(password_file) if password_file else os.environ.get(PASSWORD_VARIABLE)
    tls = _tls_context(ca, cert, key) if parts.scheme == "mqtts" else None
    port = parts.port or _DEFAULT_PORTS[parts.scheme]
    user = unquote(parts.username) if parts.username else None
    assert parts.hostname
    return Broker(parts.hostname, port, user, password, tls)


def _split_url(url: str) -> SplitResult:
    try:
        parts = urlsplit(url)
        if parts.scheme not in _DEFAULT_PORTS or not parts.hostname or parts.port == 0 or parts.path.strip("/"):
            raise ValueError
        parts.hostname.encode("idna")
    except ValueError:
        raise LinkError(
            "--broker: write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS, with USER@ before the host if needed"
        ) from None
    return parts


def _read_password(path: Path) -> str:
    try:
        return path.read_text("utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", "not UTF-8 text")
        raise LinkError(f"{path}: {cause}; it should hold the password alone") from None


def _tls_context(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError as error:
        files = ", ".join(str(path) for path in (ca, cert, key) if path)
        raise LinkError(f"{files}: {error.strerror or error}; give PEM files, the key without a passphrase") from error
    return context
