"""The `fracbox` command, which also logs how far its pipeline has come: python -m ...timed_box LOG run SITE ...

Each line of LOG has a time of the data in nanoseconds, and the monotonic time at which the pipeline was done with it.
There is one for the end of each block, and one for the end of the oldest frame in each batch.
"""

import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from unittest.mock import patch

from edge.streaming.results import ProcessedBlock, Result
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.frames import Frame
from fracbox import cli


def main() -> None:
    """Run the command."""
    log_path = Path(sys.argv.pop(1))
    feed = StreamingPipeline.feed

    def timed_feed(pipeline: StreamingPipeline, frames: Iterable[Frame]) -> Iterator[Result]:
        frames = list(frames)
        for result in feed(pipeline, frames):
            if isinstance(result, ProcessedBlock):
                print(result.end_ns, time.monotonic(), file=log)
            yield result
        if frames:
            print(min(frame.end_ns for frame in frames), time.monotonic(), file=log)

    with log_path.open("w", buffering=1) as log, patch.object(StreamingPipeline, "feed", timed_feed):
        cli.main()


if __name__ == "__main__":
    main()
