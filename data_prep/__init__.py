"""From files to a Panel, and the variables that the papers build from one."""

from innobayes.data_prep.cleaning import (
    balance,
    drop_jumps,
    drop_missing,
    keep_runs,
    pool_small_industries,
    stock_returns,
    value_added,
    zero_dummy,
)
from innobayes.data_prep.knowledge import (
    correct_citations,
    innovations,
    knowledge_stock,
    rivals,
    split_by_patents,
)
from innobayes.data_prep.leaders import LEADER_DEFINITIONS, mark_leaders
from innobayes.data_prep.panel import Panel
from innobayes.data_prep.pools import concentration, herfindahl, industry_pools, market_share
from innobayes.data_prep.reading import read_panel
from innobayes.data_prep.stocks import deflate, implied_flow, perpetual_inventory

__all__ = [
    "LEADER_DEFINITIONS",
    "Panel",
    "balance",
    "concentration",
    "correct_citations",
    "deflate",
    "drop_jumps",
    "drop_missing",
    "herfindahl",
    "implied_flow",
    "industry_pools",
    "innovations",
    "keep_runs",
    "knowledge_stock",
    "mark_leaders",
    "market_share",
    "perpetual_inventory",
    "pool_small_industries",
    "read_panel",
    "rivals",
    "split_by_patents",
    "stock_returns",
    "value_added",
    "zero_dummy",
]
