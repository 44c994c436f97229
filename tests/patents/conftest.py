import numpy as np
import pandas as pd
import pytest

import innobayes as ib


@pytest.fixture(scope="session")
def template():
    """Make a panel of simulated firms whose R&D wanders, for `model.simulate` to fill."""

    def make(firms, years, size=2.0, gaps=0.0, seed=0):
        rng = np.random.default_rng(seed)
        log_rd = rng.normal(size, 1, (firms, 1)) + rng.normal(0, 0.3, (firms, years)).cumsum(axis=1)
        frame = pd.DataFrame(
            {
                "id": np.repeat(np.arange(firms), years),
                "year": np.tile(1980 + np.arange(years), firms),
                "sector": np.repeat(np.array(list("zma"))[np.arange(firms) % 3], years),
                "rd": np.exp(log_rd).ravel(),
                "patents": rng.poisson(np.exp(log_rd)).ravel(),
            }
        )
        kept = frame[rng.random(len(frame)) >= gaps]
        return ib.Panel(kept, "id", "year", "sector", simulated=True)

    return make


@pytest.fixture(scope="session")
def hgh(data_file):
    return ib.read_panel(data_file("hgh_patents.csv"), "cusip", "year")
