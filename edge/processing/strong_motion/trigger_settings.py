"""The hand-set values that decide what is strong motion.

An amplitude is half the peak-to-peak range of a channel's samples in one tick of 0.25 s. That of noise alone is about
three times its RMS.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class TransientSettings:
    """How spikes, steps and tube waves are told from waves in the rock."""

    # Samples that a wave keeps its level for. A spike or a step is over in fewer, even after a digitizer's filter.
    least_duration_samples: int = 14
    # Times the sustained difference between samples, that makes one difference a jump. No band-limited wave has one.
    jump_ratio: float = 10.0
    # Samples within which jumps are simultaneous. Channels are digitized up to a sample apart.
    simultaneous_samples: float = 1.5
    # Share of the channels with a jump that must jump at once, for an electrical transient. Some may have another.
    simultaneous_share: float = 0.7
    # Apparent slowness over that of S, above which a wave is a tube wave. No body wave exceeds 1; the rest is error.
    tube_slowness_ratio: float = 1.15
    # Share of the pairs of neighbours that must be so slow, and in one direction. Some onsets are mistimed.
    tube_share: float = 0.7


@dataclass(frozen=True)
class TriggerSettings:
    """What makes a channel's motion strong, and what makes the onsets of several receivers one wave."""

    # Quantile of a channel's recent amplitudes that is its noise amplitude. Events and codas leave a low one alone.
    noise_quantile: float = 0.2
    # Ticks over which that quantile is taken: 30 s, which few codas fill.
    noise_ticks: int = 120
    # Times the noise amplitude that a wave must sustain. Below it, a channel is calm.
    above_noise_ratio: float = 2.0
    # Times the noise amplitude that strong motion must also reach, so that a noisy channel does not always trigger.
    least_strong_ratio: float = 6.0
    # Times the noise amplitude that is strong on a channel with no response, whose ground velocity is unknown.
    uncalibrated_strong_ratio: float = 30.0
    # Times the amplitude just before, that makes a new onset. A coda fluctuates by less.
    onset_ratio: float = 2.5
    # Cycles of the bottom of the band. A shorter quiet is a zero crossing or a beat, and does not end the shaking.
    quiet_cycles: float = 3.0
    # Ticks that the quiet must last in any case, since one tick can fall between two phases.
    least_quiet_ticks: int = 2
    # Receivers that must share an onset. A knock, or a tool that slips, shakes only one.
    fewest_receivers: int = 3
    # Share of the working receivers that must share it, since traffic shakes only those near it.
    least_receiver_share: float = 0.3
    # Share of the lowest ground-velocity threshold of the light, above which the fewest receivers are enough.
    urgent_pgv_share: float = 0.5
    # Times the third largest receiver's amplitude that any may count as, so that one faulty gain cannot set the light.
    outlier_ratio: float = 10.0
    # Share of the shaken receivers with a gap, from which the motion counts as interrupted and its peak as unknown.
    interrupted_share: float = 1 / 3

    # Ticks whose median amplitude is usual. Electrical transients are looked for only well above it, to save time.
    usual_ticks: int = 31
    # Factor by which the noise amplitude of the ground at rest may grow in a tick. It doubles in a minute and a half.
    quiet_noise_growth: float = 1.002
    # Times the amplitude of a channel in a tick, that the peak of a slow wave on three components may be.
    peak_over_amplitude: float = 5.0
    # Times the crossing time of an S wave, within which a surface wave or a tube wave reaches a third receiver.
    slowest_crossings: float = 3.0
    # Seconds after which shaking that is still at a threshold of ground velocity is a new motion, and renews the hold.
    renewal_s: float = 10.0

    transients: TransientSettings = TransientSettings()
