"""A box and a digitizer as real processes."""

from edge.service.state import CATALOGUE, STATUS, read_status
from edge.service.store.catalogue import stored_events
from tests.support import patient
from tests.support.commands import background, fracbox
from tests.support.network import until


class Rig:
    topic = "fracbox/v1/simulated/box-1"

    def __init__(self, folder, site, url):
        self.folder, self.site, self.url = folder, site, url
        self.link, self.state, self.log = folder / "tty", folder / "state", folder / "box.log"

    def box(self, *more, ports=None, **options):
        arguments = ("--port", *(ports or [self.link]), "--broker", self.url, "--state", self.state, "--box", "box-1")
        return background(self.log, "run", self.site, *arguments, *more, **options)

    def play(self, recording, *more, speed=0):
        return fracbox("simulate", recording, "--link", self.link, "--speed", speed, *more)

    def playing(self, recording, *more, speed=1, link=None):
        return background(
            self.folder / "digitizer.log", "simulate", recording, "--link", link or self.link, "--speed", speed, *more
        )

    def status(self, condition=lambda _: True):
        return until(lambda: (self.state / STATUS).exists() and condition(status := read_status(self.state)) and status)

    def stored(self):
        return [row["event_id"] for row in stored_events(self.state / CATALOGUE)]


class PatientRig(Rig):
    """Its box gives the same events on any machine: see `patient.py`."""

    def box(self, *more, **options):
        return super().box(*more, command=patient.COMMAND, **options)
