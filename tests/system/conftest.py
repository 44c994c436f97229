import numpy as np
import pandas as pd
import pytest

import innobayes as ib


@pytest.fixture(scope="session")
def market():
    """Make a simulated two-equation system with strong feedback, apart from the simulator."""

    def make(firms=(6, 9, 5, 7, 8, 6, 7, 9), years=4, seed=0, **options):
        rng = np.random.default_rng(seed)
        sector = np.repeat(np.arange(len(firms)), np.array(firms) * years)
        x, z, w, v = rng.normal(1, 1, (4, len(sector)))
        level = rng.normal(size=len(firms))[sector]
        u = rng.normal(0, 0.3, (5, len(firms)))[:, sector]
        errors = rng.multivariate_normal([0, 0], [[0.3, 0.15], [0.15, 0.3]], len(sector)).T
        errors *= rng.uniform(0.7, 1.3, len(firms))[sector]
        right = [
            1 + u[0] + (1 + u[1]) * x + 0.5 * level,
            -1 + u[2] + (1 + u[3]) * z + (0.7 + u[4]) * w,
        ]
        a, b = np.linalg.solve([[1, -0.6], [0.8, 1]], right + errors)
        firm, year = np.divmod(np.arange(len(sector)), years)
        columns = {"a": a, "b": b, "x": x, "z": z, "w": w, "v": v, "level": level}
        frame = pd.DataFrame(columns).assign(firm=firm, year=2000 + year, sector=sector)
        panel = ib.Panel(frame, "firm", "year", "sector", simulated=True)
        options = {"equations": ["a ~ b + x + level", "b ~ a + z + w"], **options}
        return ib.RandomCoefficientSystem(panel, **options)

    return make
