"""From a signed release to an active one, with the old one untouched until the last step."""

import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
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

Vet = Callable[
    [Path | None, Path | None], None
]  # tries a bundle and a site file; raises FracboxError if they are unfit


@dataclass
class Installer:
    """`report` hears of each step, and may raise UpdateError to stop there."""

    ledger: Ledger
    source: Source
    root: Path
    site: str | None
    box: str | None
    vet: Vet
    report: Callable[[str], None]
    at_hand: Sequence[Path] = ()  # folders whose files need not travel

    def install_newest(self) -> Release | None:
        """The release that is now active and on trial, or None if there is nothing new. Raises UpdateError."""
        with locked(self.ledger.folder), ExitStack() as at_the_end:
            at_the_end.callback(self.ledger.hand_over)
            self.report("checking")
            releases, files, malformed = signed_releases(self.source, self.root, self.ledger.folder / "metadata")
            entries, mine = self.ledger.read(), [r for r in releases if r.is_for(self.site, self.box)]
            refused = malformed | {r.number: why for r in mine if (why := entries.refusal(r))}
            sound = [r for r in mine if r.number not in refused]
            release = newest(sound, entries.active)
            if release is None and (last := max(refused, default=0)) > (entries.active.number if entries.active else 0):
                raise UpdateError(f"release {last} is refused: {refused[last]}")
            try:
                if release:
                    recalibrated = not entries.active or any(
                        r.calibration for r in sound if r.number > entries.active.number
                    )
                    self._install(release, files, None if recalibrated else entries.active)
            except UnfitReleaseError as error:
                assert release
                with self.ledger.change() as entries:
                    entries.rejected[release.number] = str(error)
                raise UpdateError(f"release {release.number} is refused: {error}") from error
            except OSError as error:
                raise UpdateError(f"the update was cut short and will go on from there: {error}") from error
            return release

    def _install(self, release: Release, files: Mapping[str, TargetFile], calibrated_by: Release | None) -> None:
        """`calibrated_by` is the installed release whose calibration it inherits."""
        wanted = {
            Path(part, name): digest
            for part, its in ((BUNDLE, release.bundle), (SITE, release.calibration))
            for name, digest in its.items()
        }
        sizes = {digest: files[f"files/{digest}"].length for digest in wanted.values() if f"files/{digest}" in files}
        if len(sizes) < len(set(wanted.values())) or not wanted:
            raise UnfitReleaseError("the repository does not hold its files")
        if max(sizes.values()) > MAX_FILE_BYTES or sum(sizes.values()) > MAX_RELEASE_BYTES:
            raise UnfitReleaseError(
                f"it is over the limit of {MAX_FILE_BYTES // 10**6} MB a file or {MAX_RELEASE_BYTES // 10**6} MB in all"
            )
        blobs = self._gather(release.number, sizes)
        self.report(f"staging release {release.number}")
        place = self.ledger.place(release.number)
        shutil.rmtree(place, ignore_errors=True)
        for path, digest in wanted.items():
            (place / path).parent.mkdir(parents=True, exist_ok=True)
            sync(Path(shutil.copyfile(blobs[digest], place / path)))
        if calibrated_by and release.calibration:
            older = self.ledger.place(calibrated_by.number)
            with suppress(FileNotFoundError):
                shutil.copystat(older / SITE / "site.toml", place / SITE / "site.toml")
                shutil.copyfile(older / BASIS, place / BASIS)
        for folder in (*place.iterdir(), place, place.parent):
            sync(folder)
        self._try(release)
        self.report(f"activating release {release.number}")
        with self.ledger.change() as entries:
            entries.previous = entries.previous if entries.on_trial else entries.active
            entries.active, entries.on_trial, entries.starts = release, True, 0
        self.report("cleaning up")
        kept = {self.ledger.place(r.number) for r in (entries.active, entries.previous) if r}
        for stale in {*place.parent.iterdir(), self.ledger.folder / "downloads"} - kept:
            shutil.rmtree(stale, ignore_errors=True)

    def _gather(self, number: int, sizes: dict[str, int]) -> dict[str, Path]:
        """A file for each hash: one that is already here, or else downloaded."""
        folders = (*self.at_hand, *(self.ledger.place(r.number) for r in [self.ledger.read().active] if r))
        blobs = {
            file_hash(p): p
            for folder in folders
            for p in folder.rglob("*")
            if p.is_file() and p.stat().st_size in sizes.values()
        }
        missing, done = [digest for digest in sizes if digest not in blobs], 0
        (self.ledger.folder / "downloads").mkdir(exist_ok=True)
        for digest in missing:
            blobs[digest] = path = self.ledger.folder / "downloads" / digest
            with path.open("ab", buffering=0) as file:
                for chunk in (
                    self.source.read(f"targets/files/{digest}", file.tell()) if file.tell() < sizes[digest] else ()
                ):
                    file.write(chunk)
                    if file.tell() > sizes[digest]:
                        break
                    self.report(
                        f"fetching release {number}: {(done + file.tell()) / sum(map(sizes.__getitem__, missing)):.0%}"
                    )
            done, size = done + sizes[digest], path.stat().st_size
            if size != sizes[digest] or file_hash(path) != digest:
                path.unlink()
                how = "larger than" if size > sizes[digest] else "not what"
                raise UpdateError(
                    f"a file of release {number} is {how} was signed; it was altered or damaged on the way"
                )
        return blobs

    def _try(self, release: Release) -> None:
        """Attempts are counted on disk first, since a bad graph can take the process down with it."""
        self.report(f"trying release {release.number}")
        with self.ledger.change() as entries:
            attempts = entries.staging[release.number] = entries.staging.get(release.number, 0) + 1
        try:
            if attempts > MOST_STARTS:
                raise UnfitReleaseError(f"the process died {MOST_STARTS} times while trying it")
            self.vet(*self.ledger.parts(release))
        except FracboxError as error:
            shutil.rmtree(self.ledger.place(release.number), ignore_errors=True)
            raise UnfitReleaseError(str(error)) from error
        finally:
            with suppress(UpdateError), self.ledger.change() as entries:
                entries.staging.pop(release.number, None)
