"""A port, read on a thread as the box reads it."""

import threading
from contextlib import contextmanager


@contextmanager
def reading(make):
    got, stop = bytearray(), threading.Event()
    port = make(got.extend)
    thread = threading.Thread(target=port.read_until, args=[stop])
    thread.start()
    try:
        yield port, got
    finally:
        stop.set()
        thread.join()
