import runpy
from pathlib import Path

import pytest

TOOLS = runpy.run_path(str(Path(__file__).with_name("shown_source.py")))
ROOT = TOOLS["ROOT"]


@pytest.mark.parametrize(
    "path", sorted(ROOT.glob("models/*/generative.py")), ids=lambda path: path.parent.name
)
def test_a_models_page_shows_its_generative_code_as_it_is(path):
    pages = (ROOT / "docs" / "models").glob(f"{path.parent.name}*.md")
    text = "\n".join(page.read_text() for page in pages)
    assert f"<!-- source: {path.relative_to(ROOT).as_posix()} " in text
    assert TOOLS["refreshed"](text) == text, "run python tests/frame/shown_source.py"


def test_a_stale_block_is_rewritten():
    stale = "<!-- source: models/arrays.py demean -->\n```py\nold\n```\n"
    assert "def demean(" in TOOLS["refreshed"](stale) and "old" not in TOOLS["refreshed"](stale)
