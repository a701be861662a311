"""A release on trial, with the agent and the processor on their threads."""

from contextlib import closing
from dataclasses import replace
from datetime import datetime, timezone

import pytest

from edge.inference.backend import Graph
from edge.service.processor import Processor
from edge.service.store.archive import Archive
from edge.service.store.catalogue import Catalogue
from edge.service.store.motions import KEY, Motions
from edge.service.store.waveforms import Waveforms
from edge.service.updates import agent as agents
from edge.service.updates.ledger import Ledger
from edge.service.updates.releases import Release
from tests.support.inside import threads
from tests.support.network import until
from tests.support.scenes import pipeline_of


class Ailing(Graph):
    def __init__(self, graph, ailment, stall):
        self._graph, self._ailment, self._stall = graph, ailment, stall

    def run(self, inputs):
        if self._ailment == "crashes":
            raise RuntimeError("out of memory")
        if self._ailment == "slow":
            self._stall()
        return self._graph.run(inputs) * (self._ailment != "deaf")


@pytest.mark.parametrize(
    ("ailment", "reason"),
    [("deaf", "found no event"), ("crashes", "processing failed"), ("slow", "behind"), ("none", None)],
)
def test_an_ailing_release_is_rolled_back_and_its_events_are_made_up(
    stage, pickers, tmp_path, monkeypatch, stopped_clock, ailment, reason
):
    for name in ("COMPARISON_BLOCKS", "TRIAL_BLOCKS"):
        monkeypatch.setattr(agents, name, 24)

    def stall():
        """One call takes longer than a release may be behind, and lasts until the agent has looked."""
        if ledger.read().on_trial:
            stopped_clock.advance(agents.BEHIND_S + 1)
            until(lambda: not ledger.read().on_trial)

    def build(bundle, _site):
        ailing = replace(pickers, version="new", scanner=Ailing(pickers.scanner, ailment, stall), known=())
        its = ailing if bundle else pickers
        return pipeline_of(stage.simulation.site, its, patience_s=2.0)

    ledger, archive, frames = Ledger(tmp_path), Archive(tmp_path / "archive", 10**9), list(stage.simulation.frames(200))
    with (
        closing(Catalogue(tmp_path / "c")) as catalogue,
        closing(Catalogue(tmp_path / "m", KEY)) as motions,
        closing(archive),
    ):
        waveforms = Waveforms(tmp_path / "events", 10, 0.4)
        processor = Processor(build(None, None), archive, catalogue, waveforms, Motions(motions, waveforms, {}), {})
        agent = agents.Agent(ledger, None, build, processor)
        with threads(processor.process_until, agent.work_until):
            with ledger.change() as entries:
                entries.active, entries.on_trial = (
                    Release(number=1, published=datetime.now(timezone.utc), bundle={"a.json": "0" * 64}),
                    True,
                )
            until(lambda: processor.pipeline.pickers.version == "new" and agent.status()["update"]["step"] == "idle")
            for first in range(0, len(frames), 24):
                archive.append(frames[first : first + 24])
            until(lambda: not ledger.read().on_trial and len({row["event_id"] for row in catalogue.since(1, 99)}) == 6)
    assert [reason in why for why in ledger.read().rejected.values()] == [True] * (reason is not None)
    assert processor.pipeline.pickers.version == (pickers.version if reason else "new")
