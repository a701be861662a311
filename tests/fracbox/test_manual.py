import re
from pathlib import Path

import pytest

from docs import reference

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_reference_is_current():
    """`python -m docs.reference` mends it."""
    (keys, commands), (kept_keys, kept_commands) = (
        page.split("## Commands") for page in (reference.text(), reference.PAGE.read_text())
    )
    named = re.compile(r"`fracbox [a-z -]+`|`--[a-z-]+")
    assert keys == kept_keys and named.findall(commands) == named.findall(kept_commands)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), f"{path}#{anchor}"
