"""How much training there is to be: so many minutes, or so many steps."""

from dataclasses import dataclass

_STEPS_PER_MINUTE = 200  # about what one core does for a small network


@dataclass(frozen=True)
class Minutes:
    """A budget of time. What it buys depends on the machine."""

    minutes: float

    def spent(self, steps: int, seconds: float) -> float:
        """The share of the budget that so many steps, in so many seconds, have used."""
        return seconds / (60 * self.minutes)

    def part(self, share: float) -> "Minutes":
        """That share of the budget."""
        return Minutes(share * self.minutes)


@dataclass(frozen=True)
class Steps:
    """A budget of work, which is the same on any machine. A step is a batch, a simulated site, or a solved section."""

    steps: int

    @property
    def minutes(self) -> float:
        """A nominal length, by which the validation and the calibration that go with a run are sized."""
        return self.steps / _STEPS_PER_MINUTE

    def spent(self, steps: int, seconds: float) -> float:
        """The share of the budget that so many steps, in so many seconds, have used."""
        return steps / self.steps

    def part(self, share: float) -> "Steps":
        """That share of the budget, and one step at least."""
        return Steps(max(round(share * self.steps), 1))


Budget = Minutes | Steps
