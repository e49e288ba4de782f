"""The manual names only files that exist."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "DEVELOPERS.md", *sorted(ROOT.glob("docs/*.md"))]


def source_files(text):
    return re.findall(r"`((?:\w+/)+\w+\.py)`", text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_source_file_that_a_page_names_exists(page):
    """A name may be relative to a package, as in `behaviours/spec.py`."""
    for name in source_files(page.read_text()):
        assert (ROOT / name).is_file() or any(ROOT.glob(f"*/{name}")), name


def test_the_tour_of_one_move_fits_a_screen_and_gives_whole_paths():
    tour = (ROOT / "docs/architecture.md").read_text().split("## One move")[1].split("\n## ")[0]
    files = source_files(tour)
    assert len(files) > 10 and len(tour.splitlines()) <= 40
    assert [name for name in files if not (ROOT / name).is_file()] == []
