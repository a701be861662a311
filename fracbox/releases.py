"""What a release means for this box: its pipeline, and the tests that it must pass."""

import logging
from dataclasses import dataclass, field, replace
from pathlib import Path

from calibration.sitefile.load import load_site, read_settings
from calibration.sitefile.posterior import POSTERIOR_FILE, read_posterior
from calibration.traveltimes.cache import site_tables
from edge.catalogue.parsing import event_of_row
from edge.catalogue.records import BY_STACK, Event
from edge.inference.bundle import DEFAULT, open_bundle
from edge.inference.pickers import Pickers, load_pickers
from edge.processing.context import ProcessingContext, most_picked_receivers
from edge.processing.detection.neural.networks import DetectorChoice
from edge.processing.location.estimates import GRID
from edge.processing.location.neural.locators import load_neural_locators
from edge.service.state import CATALOGUE, EVENTS
from edge.service.store.catalogue import stored_events
from edge.service.updates.calibrations import calibrated
from edge.service.updates.releases import UpdateError
from edge.site.array import Array
from edge.site.site import Site
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import SiteError
from firmware_bridge.files.recording import Recording
from firmware_bridge.frames import MAX_CHANNELS

log = logging.getLogger("fracbox")

# The simulated stage on which a release is tested.
_TEST_LEVELS = 12
_TEST_EVENTS = 4
_TEST_SNR = (30, 100)  # so that any sound bundle finds them
_LEAST_RECALL = 0.75
_MOST_FALSE_EVENTS = 4

# The box's own events on which it is tested.
_OWN_EVENTS = 6  # the last clear ones
_SEARCHED_EVENTS = 200  # the last of the catalogue, among which those are sought
_UNCLEAR_FLAGS = {"edge", "rejected", "review", "semblance", "single_phase"}
_LEAST_FOUND_AGAIN = 0.5  # their share


def _load_released_site(path: Path) -> Site:
    """A released site file, which may name only the tables beside it."""
    settings = read_settings(path)
    wells = settings.wells.values()
    own_surveys = {None, *(f"well-{number}.csv" for number in range(1, len(wells) + 1))}
    has_own_tables = (settings.receivers, settings.velocity) == ("receivers.csv", "velocity.csv")
    has_other_well_files = any(well.survey not in own_surveys or well.perforations or well.stages for well in wells)
    names_other_files = settings.model.grids or settings.model.posterior or settings.responses
    if not has_own_tables or has_other_well_files or names_other_files:
        raise UpdateError("its site file names a file outside the release")
    posterior_path = path.with_name(POSTERIOR_FILE)
    return replace(load_site(path), posterior=read_posterior(posterior_path) if posterior_path.exists() else None)


def _with_live_channels(site: Site) -> Site:
    """The site with all that its files say of the channels, which a live box cannot know from the data."""
    return replace(site, vertical_only=site.vertical_only | site.instruments.vertical_only())


def _check_live_channels(site: Site) -> None:
    """Raises SiteError if the receivers may deliver more channels than the limit."""
    count = len(Array.of_site(site).channel_table)
    if count > MAX_CHANNELS:
        raise SiteError(
            f"{site.path}: its receivers may deliver {count} channels, and the limit is {MAX_CHANNELS}; in"
            f" {site.settings.receivers}, give those that have only a vertical a Z in a column named components"
        )


@dataclass(frozen=True)
class PipelineBuilder:
    """Makes a release's pipeline, with the options that the box was started with.

    Its methods take a release's bundle and site file. Either may be None, for the box's own. They raise FracboxError.
    """

    site: Site | None  # with none, only bundles can be tested
    state: Path
    models: Path | None = None
    backend: str = "auto"
    passes: int | None = None
    locator: str = GRID
    detector: str = BY_STACK
    failed_backends: dict[str, str] = field(default_factory=dict)  # those that have broken down, and why

    @property
    def local_folders(self) -> list[Path]:
        """Folders that may already hold some of a release's files."""
        return [self.models or DEFAULT]

    def check_backend(self) -> None:
        """Raises ModelError if the back end is unavailable, so that no release is refused for it."""
        if self.backend != "auto":
            self._pickers(None)

    def site_of(self, site_file: Path | None) -> Site | None:
        """The box's site, with a released calibration if there is one."""
        if site_file is None or self.site is None:
            return self.site
        site = calibrated(self.site, _load_released_site(site_file))
        for conflict in site.conflicts:
            log.warning("%s", conflict)
        return site

    def build(self, bundle: Path | None, site_file: Path | None) -> StreamingPipeline:
        """A live pipeline."""
        site = self.site_of(site_file)
        assert site
        _check_live_channels(_with_live_channels(site))
        context = self._context(site, bundle, self._pickers(bundle))
        if context.scales:
            context.scales.prepare()
        return StreamingPipeline(context, site.settings.link.patience_s, self.passes)

    def test_release(self, bundle: Path | None, site_file: Path | None) -> None:
        """Load a release, which builds its engines and checks its known outputs, and have it find events."""
        pickers = self._pickers(bundle)
        site = self.site_of(site_file)
        _test_on_synthetics(pickers)
        if site:
            pipeline = StreamingPipeline(self._context(site, bundle, pickers), passes=self.passes)
            self._test_on_own_events(pipeline)

    @property
    def _cache(self) -> Path:
        return self.state / "cache"

    def _pickers(self, bundle: Path | None) -> Pickers:
        opened = open_bundle(bundle or self.models)
        receivers = max(most_picked_receivers(self.site, opened) if self.site else 0, _TEST_LEVELS)
        return load_pickers(opened, self.backend, receivers, self._cache, self.failed_backends)

    def _context(self, site: Site, bundle: Path | None, pickers: Pickers) -> ProcessingContext:
        tables = site_tables(site, self._cache)
        opened = open_bundle(bundle or self.models)
        neural_locators = load_neural_locators(opened, site, tables, pickers.backend, self.locator, self._cache)
        detector = DetectorChoice(self.detector, opened, self._cache)
        return ProcessingContext.at_site(_with_live_channels(site), tables, pickers, neural_locators, detector)

    def _waveform_file(self, event_id: str) -> Path:
        return self.state / EVENTS / f"{event_id}.mseed"

    def _last_clear_events(self) -> list[Event]:
        """Of those whose waveforms are kept."""
        if not (self.state / CATALOGUE).exists():
            return []
        rows = stored_events(self.state / CATALOGUE, _SEARCHED_EVENTS)
        clear = [row for row in rows if row["picks"] and _UNCLEAR_FLAGS.isdisjoint(row["flags"])]
        with_waveforms = [row for row in clear if self._waveform_file(row["event_id"]).exists()]
        return [event_of_row(row) for row in with_waveforms[-_OWN_EVENTS:]]

    def _test_on_own_events(self, pipeline: StreamingPipeline) -> None:
        from reporting.scoring import Comparison, tolerance_for  # it needs scipy, which would slow every start

        known = self._last_clear_events()
        if not known:
            return
        found: list[Event] = []
        for event in known:
            recording = Recording([self._waveform_file(event.event_id)])
            found += pipeline.events(recording.frames())
        found_again = len(Comparison(known, found, tolerance_for(pipeline.array.band_hz)).pairs)
        if found_again < _LEAST_FOUND_AGAIN * len(known):
            raise UpdateError(f"it finds only {found_again} of this box's last {len(known)} clear events")


def _test_on_synthetics(pickers: Pickers) -> None:
    # These need scipy, which would slow every start of the box.
    from calibration.synthetics.sites import Plan, make_stage
    from reporting.trials import trial

    stage = make_stage(Plan(levels=_TEST_LEVELS), _TEST_EVENTS, snr=_TEST_SNR)
    scores = trial(stage, pickers).scores()
    recall = scores["recall"] or 0
    false_events = scores["unmatched"] or 0
    if recall < _LEAST_RECALL or false_events > _MOST_FALSE_EVENTS:
        found = round(_TEST_EVENTS * recall)
        raise UpdateError(f"of four clear simulated events it finds {found}, and {false_events} that are not there")
