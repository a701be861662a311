"""From the trees' probabilities to a motion's kind."""

from collections.abc import Mapping
from dataclasses import dataclass

from edge.catalogue.records import DISTANT_EARTHQUAKE, EARTHQUAKE, SHOT, SURFACE_NOISE
from edge.inference.classifier import SEISMIC, Features, Trees
from edge.processing.strong_motion.kinds.air_wave import is_air_wave
from edge.processing.strong_motion.kinds.bearing import Bearings
from edge.processing.strong_motion.kinds.features import motion_features
from edge.processing.strong_motion.kinds.moveout import TrialSources
from edge.processing.strong_motion.kinds.waves import Waves
from edge.processing.strong_motion.kinds.window import WindowReader
from edge.processing.strong_motion.reconciliation_settings import IDENTIFICATION
from edge.site.site import Site
from firmware_bridge.frames import NS

_AFTER_LATEST_S_S = 2.5  # for which a motion is examined, after the latest S wave that its onset could have


@dataclass(frozen=True)
class Identification:
    """What a strong motion is likely to be. With no evidence, it may well be an earthquake."""

    log_odds: float = 0.0  # that its source is a local earthquake or a shot
    kind: str | None = EARTHQUAKE
    back_azimuth_deg: float | None = None

    @property
    def is_nuisance(self) -> bool:
        """Whether it can hardly be a local earthquake or a shot."""
        return self.log_odds < IDENTIFICATION.possible_log_odds

    @property
    def is_conclusive(self) -> bool:
        """Whether the waveforms alone show that its source is seismic."""
        return self.log_odds >= IDENTIFICATION.conclusive_log_odds


class MotionIdentifier:
    """Identifies the motions of one stream.

    Args:
        site: gives the receivers and the rock.
        reader: gives the samples.
        trees: the classifier's, of motions.
        longest_s_minus_p_s: from anywhere in the region.
    """

    def __init__(
        self, site: Site, reader: WindowReader, trees: Mapping[str, Trees], longest_s_minus_p_s: float
    ) -> None:
        self._reader = reader
        self._trees = trees
        self._sources = TrialSources.around(site)
        self._longest_s_minus_p_s = longest_s_minus_p_s
        self._longest_ns = round((longest_s_minus_p_s + _AFTER_LATEST_S_S) * NS)
        self._bearings = Bearings()

    def identify(self, onset_ns: int, end_ns: int) -> Identification:
        """Of the motion that begins at about `onset_ns`, from the samples up to `end_ns`."""
        window = self._reader.read(onset_ns, min(end_ns, onset_ns + self._longest_ns))
        if window is None:
            return Identification()
        features = motion_features(window, self._sources, self._longest_s_minus_p_s)
        log_odds = float(self._trees[SEISMIC].total(features))
        if not Identification(log_odds).is_conclusive and is_air_wave(window, Waves.of(window)):
            return Identification(min(log_odds, IDENTIFICATION.air_wave_log_odds), SURFACE_NOISE)
        kind = self._kind(features, log_odds)
        bearing_deg = self._bearings.of(window, onset_ns) if kind == DISTANT_EARTHQUAKE else None
        return Identification(log_odds, kind, bearing_deg)

    def _kind(self, features: Features, log_odds: float) -> str | None:
        probabilities = {kind: trees.probability(features) for kind, trees in self._trees.items() if kind != SEISMIC}
        shot = probabilities.pop(SHOT, 0.0)
        if log_odds >= IDENTIFICATION.possible_log_odds:
            return SHOT if shot > IDENTIFICATION.min_shot_probability else EARTHQUAKE
        least = IDENTIFICATION.min_kind_share * sum(probabilities.values())
        return next((kind for kind, probability in probabilities.items() if probability > least), None)
