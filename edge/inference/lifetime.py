"""Ending a worker process when the process that started it is killed."""

import os
import threading
import time

_CHECK_S = 0.1  # between looks at the parent's process id


def end_with_parent(parent_pid: int) -> None:
    """Call it first thing in a worker, which then exits as soon as its parent has, however that ended.

    Args:
        parent_pid: as the parent gave it. The worker cannot ask for it, since the parent may have died already.
    """

    def exit_when_orphaned() -> None:
        while os.getppid() == parent_pid:
            time.sleep(_CHECK_S)
        os._exit(1)

    threading.Thread(target=exit_when_orphaned, name="parent", daemon=True).start()
