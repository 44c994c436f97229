"""The exhibits of the paper's appendix."""

from functools import partial

import numpy as np
import pytest

import innobayes as ib
from innobayes import data_prep as dp


def test_the_pages_calls_give_the_exhibits(paper_exhibits, monkeypatch):
    office = dp.simulate_patents(120, (1990, 2000), patents_per_year=2, seed=1)
    frame = ib.simulate_firms(120, seed=1).panel.frame
    frame = frame.assign(industry=frame["firm"] % 4, firm=office.accounts.firms[frame["firm"] - 1])
    paths = np.random.default_rng(1).normal(0.03, 0.3, (3, 4, 8)).cumsum(axis=2)
    uk, us, output = paths[:, frame["industry"], frame["year"] - 2001]
    logs = frame[["labour", "capital", "rd_stock"]].assign(
        pool_uk=uk, pool_us=us, industry_output=output, value_added=frame["y"]
    )
    logs = logs.assign(sales=frame["y"] + 1, rd=frame["rd_stock"] - 2, capex=frame["investment"])
    panel = ib.Panel(frame.assign(**np.exp(logs)), "firm", "year", "industry", simulated=True)
    plain = partial(ib.fit, progress=False, workers=1)

    def quick(model, method):
        return plain(model, method, **({"bootstrap": 5} if method == "olley-pakes" else {}))

    monkeypatch.setattr(ib, "fit", quick, raising=False)
    found = paper_exhibits("production.md", panel=panel, data=office.read())
    assert len(found) == 8
    ratio = np.exp(logs["capital"] - logs["labour"])
    row = found["Table A4"].frame.loc["capital / labour"]
    assert list(row) == pytest.approx([ratio.mean(), ratio.median(), ratio.std()])
    growth = 100 * panel.diff(np.log(panel.column("pool_us")))
    expected = growth.groupby(panel.column("industry")).mean()
    assert list(found["Table A5"].frame["pool_growth", "mean"]) == pytest.approx(list(expected))
    assert "log(industry_output)" in found["Section B.1"].frame.index
