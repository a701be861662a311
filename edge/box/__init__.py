"""The long-running service: threads, ports, disk and broker around the pipeline."""
