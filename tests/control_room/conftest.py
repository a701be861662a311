import pytest

from tests.support.room import chromium


@pytest.fixture(scope="module")
def browser():
    """Playwright allows a thread only one, so it does not outlast its module."""
    with chromium() as shared:
        yield shared
