"""Where the broker is, and how to be let in."""

import os
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import unquote, urlsplit

from firmware_bridge.errors import LinkError

PASSWORD_VARIABLE = "FRACBOX_MQTT_PASSWORD"


@dataclass(frozen=True)
class Broker:
    """Printing one never shows the password."""

    host: str
    port: int
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    def __str__(self) -> str:
        return f"{'mqtts' if self.tls else 'mqtt'}://{self.host}:{self.port}"


def _tls(ca: Path | None, cert: Path | None, key: Path | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError as error:
        named = ", ".join(str(path) for path in (ca, cert, key) if path)
        raise LinkError(f"{named}: {error.strerror or error}; give PEM files, the key without a passphrase") from error
    return context


def parse_broker(
    url: str,
    ca: Path | None = None,
    cert: Path | None = None,
    key: Path | None = None,
    password_file: Path | None = None,
) -> Broker:
    """From mqtt://[USER@]HOST[:PORT] or mqtts://. Raises LinkError, which never repeats the URL."""
    try:
        parts = urlsplit(url)
        if parts.scheme not in ("mqtt", "mqtts") or not parts.hostname or parts.port == 0 or parts.path.strip("/"):
            raise ValueError
        parts.hostname.encode("idna")
    except ValueError:
        raise LinkError(
            "--broker: write mqtt://HOST:PORT, or mqtts://HOST:PORT for TLS, with USER@ before the host if needed"
        ) from None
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
    try:
        password = (
            password_file.read_text("utf-8-sig").rstrip("\r\n") if password_file else os.environ.get(PASSWORD_VARIABLE)
        )
    except (OSError, UnicodeError) as error:
        raise LinkError(
            f"{password_file}: {getattr(error, 'strerror', 'not UTF-8 text')}; it should hold the password alone"
        ) from None
    tls = _tls(ca, cert, key) if parts.scheme == "mqtts" else None
    return Broker(
        parts.hostname, parts.port or (8883 if tls else 1883), unquote(parts.username or "") or None, password, tls
    )
