import numpy as np
import pandas as pd
import pytest

import innobayes as ib


@pytest.fixture(scope="session")
def made():
    """A small panel with gaps, made without the model's simulator. z moves x, and v moves both."""

    def make(firms=40, years=7, seed=0):
        rng = np.random.default_rng(seed)
        index = pd.MultiIndex.from_product([range(firms), range(2000, 2000 + years)])
        frame = index.to_frame(False, ["firm", "year"]).assign(sector=lambda f: f["firm"] % 4)
        own = rng.normal(0, 0.5, firms)[frame["firm"]]
        frame[["z", "z2", "v", "e", "q"]] = rng.normal(size=(len(frame), 5))
        frame[["w", "size"]] = rng.lognormal(0, 0.4, (len(frame), 2))
        frame["x"] = own + 0.5 * frame["z"] + 0.3 * frame["z2"] + 0.5 * frame["v"]
        index = 1 + own + 0.05 * (frame["year"] - 2000) + 0.5 * frame["x"] - 0.2 * frame["q"]
        frame["y"] = index + 0.3 * frame["e"]
        frame["n"] = rng.poisson(frame["size"] * np.exp(index) * rng.gamma(4, 1 / 4, len(frame)))
        frame["ye"] = frame["y"] + 0.4 * frame["v"]
        frame["ne"] = rng.poisson(np.exp(index + 0.4 * frame["v"]))
        kept = frame[rng.random(len(frame)) > 0.07]
        return ib.Panel(kept, "firm", "year", "sector", simulated=True)

    return make
