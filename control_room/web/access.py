"""Who may see the page, and from where it may be changed."""

import base64
import hashlib
import hmac
import ipaddress
import json
import os
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import urlsplit

from firmware_bridge.errors import StateError

FORMAT = 1
MAX_BODY_BYTES = 200_000
MAX_UPLOAD_BYTES = 40_000_000


def is_loopback(host: str) -> bool:
    """Whether a host name can only mean this machine."""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _hashed(password: str, salt: str) -> str:
    return hashlib.scrypt(password.encode(), salt=bytes.fromhex(salt), n=2**14, r=8, p=1).hex()


def read_users(path: Path) -> dict[str, list[str]]:
    """Each user's salt and scrypt hash. Raises StateError."""
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] > FORMAT:
            raise StateError(f"{path}: format {stored['format']} needs a newer fracbox; this one reads {FORMAT}")
        return dict(stored["users"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise StateError(f"{path}: not a file of users; make it with `fracbox add-user`") from error


def add_user(path: Path, name: str, password: str) -> None:
    """Add a user, or set their password anew. Raises StateError."""
    if not name or ":" in name or len(password) < 8:
        raise StateError("a name needs a character and no colon, and a password eight characters")
    users = read_users(path) if path.exists() else {}
    salt = os.urandom(16).hex()
    try:
        (partial := path.with_name(path.name + ".partial")).touch(0o600)
        partial.write_text(
            json.dumps({"format": FORMAT, "users": users | {name: [salt, _hashed(password, salt)]}}, indent=1)
        )
        partial.replace(path)
    except OSError as error:
        raise StateError(f"{path}: {error.strerror}") from error


class AccessControl:
    """With `users`, HTTP Basic login. Without, only requests that name this machine get in."""

    def __init__(self, users: dict[str, list[str]] | None) -> None:
        self._users = users
        self._known = dict[bytes, str]()

    def user(self, authorization: str) -> str | None:
        """The name that a header proves."""
        digest = hashlib.sha256(authorization.encode()).digest()
        if digest not in self._known and self._users:
            try:
                name, _, password = base64.b64decode(authorization.removeprefix("Basic ")).decode().partition(":")
            except ValueError:
                return None
            salt, wanted = self._users.get(name, ("00", ""))
            if hmac.compare_digest(_hashed(password, salt), wanted):
                self._known[digest] = name
        return self._known.get(digest)

    def refusal(self, method: str, headers: Mapping[str, str], limit: int) -> tuple[int, str] | None:
        """The status and reason, if a request must not pass. Its body may have `limit` bytes."""
        host = headers.get("host", "")
        if self._users is None:
            # A stranger's page can point its own name at 127.0.0.1, but cannot change the Host header.
            if not is_loopback(host.rsplit(":", 1)[0].strip("[]") if not host.endswith("]") else host.strip("[]")):
                return 403, "with no login, the page answers only as localhost"
        elif self.user(headers.get("authorization", "")) is None:
            return 401, "log in"
        if method in ("GET", "HEAD"):
            return None
        # Another origin cannot send JSON without a preflight, which is never granted.
        if urlsplit(headers.get("origin", f"//{host}")).netloc != host or not headers.get(
            "content-type", ""
        ).startswith("application/json"):
            return 403, "changes come only as JSON, and only from this page"
        length = headers.get("content-length", "")
        if not (length.isdigit() and int(length) <= limit):
            return 413, f"the limit is {limit} bytes, with the length stated"
        return None
