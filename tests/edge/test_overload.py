import threading
import time
from contextlib import closing

from edge.service import processor
from edge.service.store import archive as archives
from edge.service.store.catalogue import Catalogue
from edge.service.store.motions import KEY, Motions
from edge.service.store.waveforms import Waveforms
from tests.support.network import until
from tests.support.scenes import pipeline_of


def test_a_box_that_is_behind_sheds_passes_and_catches_up_from_disk(stage, pickers, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "_MEMORY_BYTES", 50_000)
    archive, frames = archives.Archive(tmp_path / "archive", 10**9), list(stage.simulation.frames(200))
    for first in range(0, len(frames), 24):
        archive.append(frames[first : first + 24])
    archive.close()
    with closing(Catalogue(tmp_path / "c")) as catalogue, closing(Catalogue(tmp_path / "m", KEY)) as motions:
        waveforms = Waveforms(tmp_path / "events", 10, 0.4)
        pipeline = pipeline_of(stage.simulation.site, pickers, patience_s=2.0)
        worker, stop = (
            processor.Processor(pipeline, archive, catalogue, waveforms, Motions(motions, waveforms, {}), {}),
            threading.Event(),
        )
        worker.load.note_arrival(archive.end, time.monotonic() - 60)
        thread = threading.Thread(target=worker.process_until, args=[stop])
        thread.start()
        until(lambda: worker.position == archive.end and not pipeline.steps.shed_share)
        stop.set()
        thread.join()
        rows = catalogue.since(1, 99)
    assert pipeline.aligner.counts.frames == len(frames)
    assert (len(rows), archive.lost_bytes) == (6, 0)
    assert "shed" in rows[0]["flags"]
