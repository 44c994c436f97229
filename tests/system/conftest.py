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


@pytest.fixture(scope="session")
def lasting():
    """The same with gaps, year effects, AR(1) errors and firm effects that are tied to x."""

    def make(firms=(12, 20, 15, 10, 18, 14), years=7, seed=0, **options):
        rng = np.random.default_rng(seed)
        sector = np.repeat(np.arange(len(firms)), firms)
        shape = len(sector), years
        size = rng.normal(0, 2, (len(sector), 1))
        x, z, w = size + np.cumsum(rng.normal(0.2, 0.7, (3, *shape)), axis=2)
        u = rng.normal(0, 0.1, (3, len(firms), 1))[:, sector]
        time = np.cumsum(rng.normal(0.2, 0.3, (2, 1, years)), axis=2)
        right = time + np.array([(1 + u[0]) * x, (1 + u[1]) * z + (0.7 + u[2]) * w])
        errors = rng.multivariate_normal([0, 0], [[0.2, 0.1], [0.1, 0.2]], (60, len(sector)))
        for at in range(1, 60):
            errors[at] += [0.85, 0.4] * errors[at - 1]
        y = np.tensordot(np.linalg.inv([[1, -0.6], [0.8, 1]]), right, 1) + errors[-years:].T
        columns = {"a": y[0] + 2 * size, "b": y[1] - size, "x": x, "z": z, "w": w}
        firm, year = np.indices(shape).reshape(2, -1)
        frame = pd.DataFrame({name: each.ravel() for name, each in columns.items()})
        frame = frame.assign(firm=firm, year=2000 + year, sector=sector[firm])
        frame = frame[(firm % 3 > 0) | (year != (firm // 3 + 2) % years)]
        panel = ib.Panel(frame, "firm", "year", "sector", simulated=True)
        options = {"equations": ["a ~ b + x", "b ~ a + z + w"], "firm_effects": True, **options}
        return ib.RandomCoefficientSystem(panel, **options)

    return make


@pytest.fixture(scope="session")
def lasting_fit(lasting):
    return ib.fit(lasting(), "nuts", seed=1, draws=500, cores=1, progress=False)
