import numpy as np
import pandas as pd
import pytest

import innobayes as ib


def _tiny_panel(firms=30, years=10, holes=True):
    """Two industries. In one the lead changes hands, and the other has two leaders."""
    rng = np.random.default_rng(3)
    index = pd.MultiIndex.from_product([range(firms), range(years)], names=["firm", "year"])
    frame = pd.DataFrame(rng.normal(1, 1, (len(index), 4)), index, list("xyvw")).reset_index()
    frame["industry"] = frame["firm"] % 2
    frame["lead"] = frame["firm"].isin([1, 3]) | (frame["firm"] == 2 * (frame["year"] > 4))
    if holes:
        frame = frame[(frame["firm"] < 6) | (rng.random(len(frame)) > 0.3)]
        frame = frame[(frame["firm"] != 4) | frame["year"].isin([2, 3, 8])]
    return ib.Panel(frame, "firm", "year", "industry")


@pytest.fixture(scope="session")
def tiny_panel():
    return _tiny_panel
