"""Working through runs of parts, on forked processes or on Dask."""

import logging
import math
import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pathlib import Path

from edge.inference.lifetime import end_with_parent
from edge.site.site import Site
from edge.streaming.scheduler import StreamingPipeline
from firmware_bridge.errors import FracboxError, LinkError, need_extra
from fracbox.cluster.parts import Part, Run
from fracbox.jobs import site_pipeline

_CONNECT_S = 10  # to a Dask scheduler


@dataclass(frozen=True)
class Work:
    """What a worker needs to make its pipeline. Paths must mean the same on all workers."""

    site: Site
    models: Path | None
    backend: str
    passes: int | None
    locator: str
    detector: str

    def parts(self, run: Run) -> list[Part]:
        """A run's parts, from a pipeline of the worker's own."""
        pipeline = site_pipeline(
            self.site, self.models, self.backend, self.passes, self.locator, detector=self.detector
        )
        return list(run.parts(pipeline))


def parts_from_forks(runs: list[Run], pipeline: StreamingPipeline, workers: int) -> Iterator[Part]:
    """The parts as they are finished by copies of this process, which has the networks and the tables already.

    Args:
        runs: the work.
        pipeline: of which each run gets a fresh one.
        workers: the most processes.

    Raises:
        FracboxError: if a worker raises one, or dies.
    """
    forking = multiprocessing.get_context("fork")
    processes = {}  # by the connection on which each sends its parts
    for index in range(min(workers, len(runs))):
        receiver, sender = forking.Pipe(duplex=False)
        arguments = runs[index::workers], pipeline, sender, os.getpid()
        processes[receiver] = forking.Process(target=_work_through, args=arguments, daemon=True)
        processes[receiver].start()
        sender.close()
    try:
        while processes:
            readable = wait(list(processes))
            for receiver in [connection for connection in processes if connection in readable]:
                try:
                    result = receiver.recv()
                except EOFError:
                    _join(processes.pop(receiver))
                    continue
                if isinstance(result, FracboxError):
                    raise result
                yield result
    finally:
        for process in processes.values():
            process.terminate()


def _work_through(runs: list[Run], pipeline: StreamingPipeline, sender: Connection, parent_pid: int) -> None:
    """A forked worker's main function."""
    end_with_parent(parent_pid)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stderr = sys.__stderr__  # the progress bar is the parent's
    try:
        for run in runs:
            for part in run.parts(pipeline.fresh()):
                sender.send(part)
    except FracboxError as error:
        sender.send(error)


def _join(process: multiprocessing.process.BaseProcess) -> None:
    process.join()
    if process.exitcode:
        raise FracboxError(
            f"a worker ended with code {process.exitcode}; if memory ran out, use fewer --workers. The finished parts"
            " are kept"
        ) from None


def parts_from_dask(
    make_runs: Callable[[int], list[Run]], fewest_runs: int, work: Work, workers: int | None, scheduler: str | None
) -> Iterator[Part]:
    """The parts as Dask's workers finish their runs.

    Args:
        make_runs: splits the work into so many runs.
        fewest_runs: that there must be; it is rounded up to a multiple of the workers.
        work: what a worker needs.
        workers: how many there are; by default as many as the scheduler has.
        scheduler: its address; None to start a local cluster.

    Raises:
        FracboxError: if Dask is not installed, or the scheduler cannot be reached.
    """
    need_extra("cluster", "distributed", purpose="--scheduler, or --workers on a GPU,")
    from distributed import Client, LocalCluster, as_completed

    with ExitStack() as stack:
        if scheduler is None:
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(Client(scheduler, timeout=_CONNECT_S))
        except (OSError, ValueError) as error:
            fix = "give the address that `dask scheduler` prints"
            raise LinkError(f"--scheduler {scheduler}: {error}; {fix}") from error

        workers = workers or max(len(client.nthreads()), 1)
        runs = make_runs(math.ceil(fewest_runs / workers) * workers)
        futures = [client.submit(work.parts, run, pure=False) for run in runs]
        for future in as_completed(futures):
            yield from future.result()
