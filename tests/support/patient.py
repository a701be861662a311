"""The command, for tests whose result must not depend on the machine's speed: python patient.py run SITE ...

A box that is short of processor time sheds ensemble passes, gives up on connections, and takes a delay of its own
or of the simulator's for a pause of the line. This one does none of that, so it finds the same events however late
it finds them. The limits themselves are tested on a clock that the test moves: see `clock.py`.
FRACBOX_TEST_REAL_LIMIT names one of LIMITS that is to stay as it is.

It is run by its path and imports nothing from `tests`, so that it works in any folder and with the wheel.
"""

import math
import os
import sys
from unittest.mock import patch

LONG_S = 1e6  # sockets take no infinite timeout
LIMITS = {
    "edge.service.load.SHED_AFTER_S": LONG_S,
    "edge.service.messaging.STATUS_EVERY_S": 1.0,  # only so that tests wait less for one
    "edge.service.mqtt.connection._HANDSHAKE_S": LONG_S,
    "edge.service.mqtt.connection._KEEPALIVE_S": 65_535,
    "edge.service.mqtt.connection._TAKEOVERS_WITHIN_S": LONG_S,
    "edge.service.recency.MOST_DELAY_S": LONG_S,
    "edge.service.recency._AGREEMENT_S": LONG_S,
    "edge.service.monitoring._BEHIND_S": LONG_S,
    "edge.service.status._REPORTED_FOR_S": LONG_S,
    "edge.service.updates.agent.BEHIND_S": LONG_S,
    "edge.service.updates.sources._PATIENCE_S": LONG_S,
    "firmware_bridge.ports.SILENT_LINK_S": LONG_S,
    "firmware_bridge.seedlink.port._ANSWER_S": LONG_S,
}
COMMAND = [sys.executable, __file__]


def _pause_only_on_closed_ports():
    """Unfinished frames are dropped, and provisional events stored, only when every digitizer has hung up."""
    from edge.service import intake, processor

    decode, stale_s, silence_s = intake.Intake._decode, intake._STALE_S, processor.SILENCE_S

    def patient_decode(self):
        ended = all(port.error for port in self.ports) and self._queue.empty()
        intake._STALE_S = stale_s if ended else math.inf
        processor.SILENCE_S = silence_s if ended else math.inf
        decode(self)

    intake.Intake._decode = patient_decode


def main():
    from fracbox import cli

    if sys.argv[1] == "demo":
        patch("fracbox.demo.chain._FRACBOX", COMMAND).start()
    for name, value in LIMITS.items():
        if name != os.environ.get("FRACBOX_TEST_REAL_LIMIT"):
            patch(name, value).start()
    # pyserial discards what arrives while it opens a port, and a simulator cannot know how long that takes.
    patch("serial.Serial._reset_input_buffer").start()
    _pause_only_on_closed_ports()
    cli.main()


if __name__ == "__main__":
    main()
