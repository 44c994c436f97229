"""The notebooks are stored as a reader should see them. `make notebooks` runs them."""

import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "notebooks").glob("*.ipynb"))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_was_run_whole_checks_its_claims_and_keeps_its_plots(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    cells = [cell for cell in cells if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("assert " in "".join(cell["source"]) for cell in cells)
    for cell in cells:
        assert "error" not in [each["output_type"] for each in cell["outputs"]]
        shown = [each.get("data", {}) for each in cell["outputs"]]
        if "plot" in "".join(cell["source"]).replace("matplotlib", "").replace("pyplot", ""):
            assert any("image/png" in each for each in shown), cell["source"]
