"""The record on disk of which release is active. One atomic rename is the only step that changes it."""

import fcntl
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pydantic import BaseModel, ValidationError

from edge.service.state import ARCHIVE, EVENTS
from edge.service.updates.releases import BUNDLE, SITE, Release, UpdateError
from firmware_bridge.errors import StateError

log = logging.getLogger("fracbox")
FORMAT = 1
MOST_STARTS = 3  # that do not end in a clean stop, for a release on trial or being staged
_ROOT_UID = 0


class Entries(BaseModel):
    """The contents of `updates/ledger.json`."""

    format: int = FORMAT
    site_file: str | None = None  # of the box that last ran here, for `fracbox update`
    box: str | None = None
    active: Release | None = None
    previous: Release | None = None  # the last one that passed its trial; None is the model given at the start
    on_trial: bool = False
    starts: int = 0  # of the box during the trial, less its clean stops
    staging: dict[int, int] = {}  # release: attempts that ended in a crash
    rejected: dict[int, str] = {}  # release: why
    spoilt: dict[str, int] = {}  # a bundle's or a calibration's digest: the last release that was rolled back with it

    def refusal(self, release: Release) -> str | None:
        """Why a release is not to be installed: it was rejected, or a later one with the same contents was."""
        if release.number in self.rejected:
            return self.rejected[release.number]
        rolled_back = max((self.spoilt.get(part, 0) for part in release.parts), default=0)
        if rolled_back > release.number:
            return f"release {rolled_back} was rolled back with its contents"
        return None

    def roll_back(self, reason: str) -> None:
        """Return to the previous release, and reject the active one.

        Raises:
            UpdateError: if none is installed.
        """
        if self.active is None:
            raise UpdateError("no release is installed, so there is nothing to roll back")
        log.warning("release %d is rolled back: %s", self.active.number, reason)
        self.rejected[self.active.number] = reason
        working_parts = self.previous.parts if self.previous else set()
        self.spoilt |= dict.fromkeys(self.active.parts - working_parts, self.active.number)
        self.active = self.previous
        self.previous = None
        self.on_trial = False
        self.starts = 0


def sync(path: Path) -> None:
    """Make a file, or a folder's list of names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Ledger:
    """The ledger in a box's `state` folder. Several processes may use it at once."""

    def __init__(self, state: Path) -> None:
        self.folder = state / "updates"
        self._path = self.folder / "ledger.json"

    def read(self) -> Entries:
        """Its entries. A damaged ledger reads as an empty one.

        Raises:
            StateError: if it cannot be read, or is of a newer format.
        """
        try:
            entries = Entries.model_validate_json(self._path.read_bytes())
        except (FileNotFoundError, ValidationError):
            return Entries()
        except OSError as error:
            raise StateError(f"{self._path}: {error.strerror}") from error
        if entries.format > FORMAT:
            raise StateError(f"{self._path}: format {entries.format} needs a newer fracbox; this one reads {FORMAT}")
        return entries

    @contextmanager
    def change(self) -> Iterator[Entries]:
        """Read the entries, let the block alter them, and write them back.

        Raises:
            UpdateError: if the disk refuses.
        """
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            with (self.folder / "ledger.lock").open("a") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                entries = self.read()
                before = entries.model_copy(deep=True)
                yield entries
                if entries != before:
                    if before == Entries() and self._path.exists():
                        shutil.copy(self._path, self._path.with_suffix(".damaged"))
                    self._write(entries)
        except OSError as error:
            raise UpdateError(f"{self._path}: {error.strerror}") from error
        finally:
            self.restore_ownership()

    def restore_ownership(self) -> None:
        """Give what root has written to the owner of the state folder, or the service could not end a trial."""
        state = self.folder.parent
        with suppress(OSError):
            owner = state.stat()
            if os.geteuid() != _ROOT_UID or owner.st_uid == _ROOT_UID:
                return
            for folder, subfolders, files, descriptor in os.fwalk(state):
                if folder == str(state):  # these hold many files, and only the service writes them
                    subfolders[:] = [name for name in subfolders if name not in (ARCHIVE, EVENTS)]
                for name in (*subfolders, *files):
                    with suppress(OSError):
                        found = os.stat(name, dir_fd=descriptor, follow_symlinks=False)
                        # A hard link could lead to a file that is not the box's.
                        is_only_here = found.st_nlink == 1 or name in subfolders
                        if found.st_uid == _ROOT_UID and is_only_here:
                            os.chown(name, owner.st_uid, owner.st_gid, dir_fd=descriptor, follow_symlinks=False)

    def folder_of(self, number: int) -> Path:
        """The folder of an installed release."""
        return self.folder / "releases" / str(number)

    def parts(self, release: Release | None) -> tuple[Path | None, Path | None]:
        """A release's bundle and site file, where it has them."""
        if release is None:
            return None, None
        folder = self.folder_of(release.number)
        bundle = folder / BUNDLE if release.bundle else None
        site_file = folder / SITE / "site.toml" if release.calibration else None
        return bundle, site_file

    def _write(self, entries: Entries) -> None:
        partial = self._path.with_suffix(".partial")
        partial.write_text(entries.model_dump_json(indent=1))
        sync(partial)
        self.restore_ownership()
        partial.replace(self._path)
        sync(self.folder)
