import re
from pathlib import Path

import pytest

from docs import reference

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_reference_is_current():
    """`python -m docs.reference` writes it anew."""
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


@pytest.mark.parametrize(
    ("page", "heading"), [("development.md", "## The method in the source"), ("models.md", "### Hand-set rules")]
)
def test_the_files_that_a_section_names_exist(page, heading):
    section = (ROOT / "docs" / page).read_text().split(heading)[1].split("\n## ")[0]
    paths = re.findall(r"\b[a-z_/]+(?:\.py|/(?=\s))", section)
    assert len(paths) > 5
    assert [path for path in paths if not any((top / path).exists() for top in (ROOT, ROOT / "edge/processing"))] == []
