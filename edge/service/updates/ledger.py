"""Which release is active, on disk. One atomic rename is the only step that changes it."""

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


class Entries(BaseModel):
    """The contents of `updates/ledger.json`."""

    format: int = FORMAT
    site_file: str | None = None  # of the box that last ran here, for `fracbox update`
    box: str | None = None
    active: Release | None = None
    previous: Release | None = None  # the last one that proved itself; None is the model given at the start
    on_trial: bool = False
    starts: int = 0
    staging: dict[int, int] = {}  # release: attempts that ended in a crash
    rejected: dict[int, str] = {}  # release: why
    spoilt: dict[str, int] = {}  # a bundle's or a calibration's digest: the last release that was rolled back with it

    def refusal(self, release: Release) -> str | None:
        """Why a release is not to be taken. One that gave a part to a later release falls with it."""
        fell_with = max((self.spoilt.get(part, 0) for part in release.parts), default=0)
        inherited = f"release {fell_with} was rolled back with its contents" if fell_with > release.number else None
        return self.rejected.get(release.number, inherited)

    def roll_back(self, reason: str) -> None:
        """Return to the previous release and remember this one. Raises UpdateError if none is installed."""
        if self.active is None:
            raise UpdateError("no release is installed, so there is nothing to roll back")
        log.warning("release %d is rolled back: %s", self.active.number, reason)
        self.rejected[self.active.number] = reason
        proven = self.previous.parts if self.previous else set()
        self.spoilt |= dict.fromkeys(self.active.parts - proven, self.active.number)
        self.active, self.previous, self.on_trial, self.starts = self.previous, None, False, 0


def sync(path: Path) -> None:
    """Make a file, or a folder's list of names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


class Ledger:
    """Safe across processes."""

    def __init__(self, state: Path) -> None:
        self.folder = state / "updates"
        self._path = self.folder / "ledger.json"

    def read(self) -> Entries:
        """A damaged ledger reads as an empty one. Raises StateError if it is too new."""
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
        """Read, let the block alter, and write back. Raises UpdateError if the disk refuses."""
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
                    (partial := self._path.with_suffix(".partial")).write_text(entries.model_dump_json(indent=1))
                    sync(partial)
                    self.hand_over()
                    partial.replace(self._path)
                    sync(self.folder)
        except OSError as error:
            raise UpdateError(f"{self._path}: {error.strerror}") from error
        finally:
            self.hand_over()

    def hand_over(self) -> None:
        """Give what root has written to the owner of the state folder, or the service could not end a trial."""
        state = self.folder.parent
        with suppress(OSError):
            owner = state.stat()
            if os.geteuid() != 0 or owner.st_uid == 0:
                return
            for folder, subfolders, files, descriptor in os.fwalk(state):
                subfolders[:] = [name for name in subfolders if folder != str(state) or name not in (ARCHIVE, EVENTS)]
                for name in (*subfolders, *files):
                    with suppress(OSError):
                        found = os.stat(name, dir_fd=descriptor, follow_symlinks=False)
                        # A link could lead to a file that is not the box's.
                        if found.st_uid == 0 and (found.st_nlink == 1 or name in subfolders):
                            os.chown(name, owner.st_uid, owner.st_gid, dir_fd=descriptor, follow_symlinks=False)

    def place(self, number: int) -> Path:
        """The folder of an installed release."""
        return self.folder / "releases" / str(number)

    def parts(self, release: Release | None) -> tuple[Path | None, Path | None]:
        """A release's bundle and site file, where it has them."""
        if release is None:
            return None, None
        place = self.place(release.number)
        return place / BUNDLE if release.bundle else None, place / SITE / "site.toml" if release.calibration else None
