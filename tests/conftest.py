import os
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("quick", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data_file():
    """Find a validation file that the project does not ship, or skip the test."""
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("INNOBAYES_DATA", default))

    def find(name):
        if not (folder / name).exists():
            pytest.skip(f"{name} is not at hand; set INNOBAYES_DATA to its folder")
        return folder / name

    return find


@pytest.fixture(scope="session")
def forms():
    """The checks in forms.py, of generative forms and predictions."""
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("forms.py"))))


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.fixture(params=["processes", "dask"])
def workers(request):
    return 2 if request.param == "processes" else request.getfixturevalue("client")


@pytest.fixture(scope="session")
def paper_exhibits():
    """Run a model's page from "The paper's exhibits" on: its code, then each call of its table."""

    def run(page, **names):
        import matplotlib.pyplot as plt

        import innobayes as ib

        text = (Path(__file__).parents[1] / "docs" / "models" / page).read_text()
        text = text.partition("## The paper's exhibits")[2]
        names |= {"ib": ib, "dp": ib.data_prep}
        for block in re.findall(r"^```py\n(.*?)^```", text, re.S | re.M):
            exec(block, names)
        found = {}
        for exhibit, call in re.findall(r"^\| (.+?) \| `(.*)` \|$", text, re.M):
            found[exhibit] = result = eval(call, names)
            if hasattr(result, "figure"):
                assert result.figure.axes[0].has_data(), exhibit
            else:
                assert getattr(result, "frame", result).notna().to_numpy().any(), exhibit
            plt.close("all")
        return found

    return run
