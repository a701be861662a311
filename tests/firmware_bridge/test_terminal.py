from firmware_bridge.simulator.terminal import linked_terminal
from tests.support.commands import background
from tests.support.network import until


def test_the_link_of_a_killed_digitizer_leads_to_no_other_terminal(stage, tmp_path):
    link = tmp_path / "tty"
    with background(tmp_path / "log", "simulate", stage.recording, "--link", link) as digitizer:
        until(link.is_char_device)
        digitizer.kill()
    with linked_terminal(tmp_path / "other"):
        assert link.is_symlink() and not link.exists()
    with linked_terminal(link):
        assert link.is_char_device()
