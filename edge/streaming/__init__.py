"""Blocks, queues and worker processes. No result depends on anything here."""
