"""A TUF repository of releases: plain files, which any web server or USB stick can carry."""

import shutil
from collections.abc import Sequence
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.serialization import load_pem_private_key
from pydantic import ValidationError
from securesystemslib.signer import CryptoSigner
from tuf.api.exceptions import RepositoryError
from tuf.api.metadata import Metadata, MetaFile, Root, Snapshot, TargetFile, Targets, Timestamp

from edge.inference.bundle import file_hash
from edge.service.updates.releases import FORMAT, KEY, MAX_FILE_BYTES, Release, UpdateError

ROLES = ("root", "targets", "snapshot", "timestamp")
_ROOT_DAYS = 3650


def _in_days(days: float) -> datetime:
    return datetime.now(timezone.utc).replace(microsecond=0) + timedelta(days=days)


def _put(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".partial").write_bytes(data)
    path.with_suffix(".partial").replace(path)


class Repository:
    """Every method raises UpdateError for what its user can fix. A key's file is named for its role and id."""

    def __init__(self, folder: Path, keys: Path) -> None:
        if keys.resolve().is_relative_to(folder.resolve()):
            raise UpdateError(f"{keys}: the keys would be published with the repository; keep them elsewhere")
        self.folder = folder
        self._keys = keys
        self._metadata = folder / "metadata"

    def _load(self, role: str) -> Any:
        """The newest signed part of a role."""
        versions = sorted(self._metadata.glob(f"[0-9]*.{role}.json"), key=lambda path: int(path.name.split(".")[0]))
        path = versions[-1] if versions else self._metadata / f"{role}.json"
        try:
            return Metadata.from_bytes(path.read_bytes()).signed
        except (OSError, RepositoryError) as error:
            raise UpdateError(f"{path}: it cannot be read; make a repository with `fracbox release init`") from error

    def _new_key(self, role: str) -> CryptoSigner:
        signer = CryptoSigner.generate_ed25519()
        self._keys.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = self._keys / f"{role}-{signer.public_key.keyid[:16]}.pem"
        path.touch(mode=0o600, exist_ok=False)
        path.write_bytes(signer.private_bytes)
        return signer

    def _signer(self, root: Root, role: str) -> CryptoSigner:
        (keyid,) = root.roles[role].keyids
        path = self._keys / f"{role}-{keyid[:16]}.pem"
        try:
            return CryptoSigner(load_pem_private_key(path.read_bytes(), None), root.keys[keyid])  # type: ignore[arg-type]
        except (OSError, ValueError, TypeError) as error:
            raise UpdateError(
                f"{path}: this repository's {role} key is not there; give its --keys, or rotate that role"
            ) from error

    def _write(self, signed: Any, *signers: CryptoSigner) -> None:
        metadata = Metadata(signed)
        for signer in signers:
            metadata.sign(signer, append=True)
        _put(
            self._metadata
            / ("timestamp.json" if signed.type == "timestamp" else f"{signed.version}.{signed.type}.json"),
            metadata.to_bytes(),
        )
        if signed.type == "root":
            _put(self.folder / "root.json", metadata.to_bytes())

    def commit(self, targets: Targets, days: float) -> None:
        """Sign as the next version. The timestamp goes last, so a reader sees all of it or none."""
        root = self._load("root")
        expires = _in_days(days)
        signers = [self._signer(root, role) for role in ROLES[1:]]
        targets.version = targets.version + any(self._metadata.glob("*.targets.json"))
        targets.expires = expires
        version = targets.version
        snapshot = Snapshot(version, expires=expires, meta={"targets.json": MetaFile(version)})
        for signed, signer in zip(
            (targets, snapshot, Timestamp(version, expires=expires, snapshot_meta=MetaFile(version))),
            signers,
            strict=True,
        ):
            self._write(signed, signer)

    def create(self, days: float) -> None:
        """New keys and an empty repository."""
        if self._metadata.exists():
            raise UpdateError(
                f"{self.folder}: it is a repository already, and boxes may trust it; choose another folder"
            )
        root = Root(expires=_in_days(_ROOT_DAYS))
        signers = {role: self._new_key(role) for role in ROLES}
        for role, signer in signers.items():
            root.add_key(signer.public_key, role)
        self._write(root, signers["root"])
        self.commit(Targets(unrecognized_fields={KEY: {"format": FORMAT, "releases": []}}), days)

    def publish(
        self, bundle: Sequence[Path], calibration: Sequence[Path], site: str | None, box: str | None, days: float
    ) -> Release:
        """Add a release of these files."""
        targets = self._load("targets")
        listing = targets.unrecognized_fields[KEY]["releases"]
        if large := [path for path in (*bundle, *calibration) if path.stat().st_size > MAX_FILE_BYTES]:
            raise UpdateError(f"{large[0]}: over the limit of {MAX_FILE_BYTES // 10**6} MB for one file")
        hashes = {path: file_hash(path) for path in (*bundle, *calibration)}
        parts = {"bundle": {p.name: hashes[p] for p in bundle}, "calibration": {p.name: hashes[p] for p in calibration}}
        try:
            release = Release(number=len(listing) + 1, published=_in_days(0), site=site, box=box, **parts)
        except ValidationError as error:
            raise UpdateError(f"{error.errors()[0]['input']}: a release holds only data and ONNX") from error
        (self.folder / "targets" / "files").mkdir(parents=True, exist_ok=True)
        for path, digest in hashes.items():
            shutil.copyfile(path, self.folder / "targets" / "files" / digest)
            targets.targets[f"files/{digest}"] = TargetFile(path.stat().st_size, {"sha256": digest}, f"files/{digest}")
        listing.append(release.model_dump(mode="json"))
        self.commit(targets, days)
        return release

    def targets(self) -> Targets:
        """The list of releases and files as it stands."""
        return self._load("targets")

    def rotate(self, roles: Sequence[str], days: float) -> None:
        """Replace the keys of some roles. The old root key signs too, so boxes follow by themselves."""
        if unknown := set(roles) - set(ROLES):
            raise UpdateError(f"no role is called {min(unknown)!r}; choose from {', '.join(ROLES)}")
        root = self._load("root")
        signers = [self._signer(root, "root")]
        for role in set(ROLES) - set(roles):
            self._signer(root, role)  # a missing key must be noticed before anything is written
        for role in dict.fromkeys(roles):
            signer = self._new_key(role)
            root.revoke_key(root.roles[role].keyids[0], role)
            root.add_key(signer.public_key, role)
            signers += [signer] * (role == "root")
        root.version = root.version + 1
        root.expires = _in_days(_ROOT_DAYS)
        self._write(root, *signers)
        self.commit(self.targets(), days)
