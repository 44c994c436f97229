import os
from pathlib import Path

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
