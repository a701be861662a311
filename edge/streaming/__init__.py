"""Scheduling of the pipeline's steps: blocks, queues, threads and worker processes. No event depends on it."""
