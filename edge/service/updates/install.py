"""From a signed release to an active one, with the old one untouched until the last step."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tuf.api.metadata import TargetFile

from edge.inference.bundle import file_hash
from edge.service.state import locked
from edge.service.updates.ledger import MOST_STARTS, Ledger, sync
from edge.service.updates.releases import (
    BASIS,
    BUNDLE,
    MAX_FILE_BYTES,
    MAX_RELEASE_BYTES,
    SITE,
    Release,
    UnfitReleaseError,
    UpdateError,
    newest,
)
from edge.service.updates.sources import Source
from edge.service.updates.trust import signed_releases
from firmware_bridge.errors import FracboxError

# Tests a release's bundle and site file, either of which may be None. Raises FracboxError if they are unfit.
AcceptanceTest = Callable[[Path | None, Path | None], None]


@dataclass
class Installer:
    """Fetches, stages, tests and activates a release."""

    ledger: Ledger
    source: Source
    root: Path  # the repository's root.json, which gives the trusted keys
    site: str | None  # the names of this box's site
    box: str | None  # and of the box
    acceptance_test: AcceptanceTest
    report: Callable[[str], None]  # is called with each step, and may raise UpdateError to stop there
    local_folders: Sequence[Path] = ()  # whose files need not be downloaded

    def install_newest(self) -> Release | None:
        """The release that is now active and on trial, or None if there is nothing new.

        Raises:
            UpdateError: if the repository or its newest release is refused, or the update is cut short.
        """
        with locked(self.ledger.folder):
            try:
                return self._install_newest()
            finally:
                self.ledger.restore_ownership()

    @property
    def _downloads(self) -> Path:
        return self.ledger.folder / "downloads"

    def _install_newest(self) -> Release | None:
        self.report("checking")
        releases, files, malformed = signed_releases(self.source, self.root, self.ledger.folder / "metadata")
        entries = self.ledger.read()
        active_number = entries.active.number if entries.active else 0
        for_this_box = [release for release in releases if release.is_for(self.site, self.box)]
        refused = dict(malformed)
        for candidate in for_this_box:
            if reason := entries.refusal(candidate):
                refused[candidate.number] = reason
        acceptable = [release for release in for_this_box if release.number not in refused]

        release = newest(acceptable, entries.active)
        if release is None:
            last_refused = max(refused, default=0)
            if last_refused > active_number:
                raise UpdateError(f"release {last_refused} is refused: {refused[last_refused]}")
            return None

        has_new_calibration = any(later.calibration for later in acceptable if later.number > active_number)
        try:
            self._stage(release, files, calibrated_by=None if has_new_calibration else entries.active)
            self._test(release)
            self._activate(release)
        except UnfitReleaseError as error:
            with self.ledger.change() as entries:
                entries.rejected[release.number] = str(error)
            raise UpdateError(f"release {release.number} is refused: {error}") from error
        except OSError as error:
            raise UpdateError(f"the update was cut short and will go on from there: {error}") from error
        return release

    def _stage(self, release: Release, files: Mapping[str, TargetFile], calibrated_by: Release | None) -> None:
        """Put a release's files in its folder.

        Args:
            release: the one to stage.
            files: all that the repository has signed.
            calibrated_by: the installed release whose calibration it inherits.
        """
        digests = {Path(BUNDLE, name): digest for name, digest in release.bundle.items()}
        digests |= {Path(SITE, name): digest for name, digest in release.calibration.items()}
        if not digests or any(f"files/{digest}" not in files for digest in digests.values()):
            raise UnfitReleaseError("the repository does not hold its files")
        sizes = {digest: files[f"files/{digest}"].length for digest in digests.values()}
        if max(sizes.values()) > MAX_FILE_BYTES or sum(sizes.values()) > MAX_RELEASE_BYTES:
            raise UnfitReleaseError(
                f"it is over the limit of {MAX_FILE_BYTES // 10**6} MB a file or {MAX_RELEASE_BYTES // 10**6} MB in all"
            )
        sources = self._fetch(release.number, sizes)

        self.report(f"staging release {release.number}")
        folder = self.ledger.folder_of(release.number)
        shutil.rmtree(folder, ignore_errors=True)
        for relative_path, digest in digests.items():
            path = folder / relative_path
            path.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(sources[digest], path)
            sync(path)
        if calibrated_by and release.calibration:
            older = self.ledger.folder_of(calibrated_by.number)
            with suppress(FileNotFoundError):
                shutil.copystat(older / SITE / "site.toml", folder / SITE / "site.toml")
                shutil.copyfile(older / BASIS, folder / BASIS)
        for path in (*folder.iterdir(), folder, folder.parent):
            sync(path)

    def _fetch(self, number: int, sizes: dict[str, int]) -> dict[str, Path]:
        """A file for each digest in `sizes`: one that is already on this box, or else a download."""
        paths = self._local_files(sizes)
        missing = [digest for digest in sizes if digest not in paths]
        total_bytes = sum(sizes[digest] for digest in missing)
        done_bytes = 0
        self._downloads.mkdir(exist_ok=True)
        for digest in missing:
            path = self._downloads / digest
            with path.open("ab", buffering=0) as file:
                is_complete = file.tell() >= sizes[digest]
                chunks = () if is_complete else self.source.read(f"targets/files/{digest}", file.tell())
                for chunk in chunks:
                    file.write(chunk)
                    if file.tell() > sizes[digest]:
                        break
                    share = (done_bytes + file.tell()) / total_bytes
                    self.report(f"fetching release {number}: {share:.0%}")
            _verify_download(path, digest, sizes[digest], number)
            paths[digest] = path
            done_bytes += sizes[digest]
        return paths

    def _local_files(self, sizes: dict[str, int]) -> dict[str, Path]:
        """The files on this box that have one of these sizes, by their digests."""
        folders = list(self.local_folders)
        if active := self.ledger.read().active:
            folders.append(self.ledger.folder_of(active.number))
        files = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
        return {file_hash(path): path for path in files if path.stat().st_size in sizes.values()}

    def _test(self, release: Release) -> None:
        """Attempts are counted on disk first, since a bad graph can crash the process."""
        self.report(f"trying release {release.number}")
        with self.ledger.change() as entries:
            attempts = entries.staging.get(release.number, 0) + 1
            entries.staging[release.number] = attempts
        try:
            if attempts > MOST_STARTS:
                raise UnfitReleaseError(f"the process died {MOST_STARTS} times while trying it")
            self.acceptance_test(*self.ledger.parts(release))
        except FracboxError as error:
            shutil.rmtree(self.ledger.folder_of(release.number), ignore_errors=True)
            raise UnfitReleaseError(str(error)) from error
        finally:
            with suppress(UpdateError), self.ledger.change() as entries:
                entries.staging.pop(release.number, None)

    def _activate(self, release: Release) -> None:
        """Put a release on trial, and remove all but it and the one to fall back on."""
        self.report(f"activating release {release.number}")
        with self.ledger.change() as entries:
            if not entries.on_trial:
                entries.previous = entries.active
            entries.active = release
            entries.on_trial = True
            entries.starts = 0

        self.report("cleaning up")
        folder = self.ledger.folder_of(release.number)
        kept = {folder}
        if entries.previous:
            kept.add(self.ledger.folder_of(entries.previous.number))
        for stale in {*folder.parent.iterdir(), self._downloads} - kept:
            shutil.rmtree(stale, ignore_errors=True)


def _verify_download(path: Path, digest: str, signed_bytes: int, number: int) -> None:
    """Remove a download of release `number` and raise UpdateError, unless it is the file that was signed."""
    size = path.stat().st_size
    if size == signed_bytes and file_hash(path) == digest:
        return
    path.unlink()
    how = "larger than" if size > signed_bytes else "not what"
    raise UpdateError(f"a file of release {number} is {how} was signed; it was altered or damaged on the way")
