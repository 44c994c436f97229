"""From files to a Panel, and the variables that the papers build from one."""

from innobayes.data_prep.channels import (
    cooperation_pool,
    human_capital,
    imitation_pool,
    licence_pool,
    machinery_pool,
    scientist_mobility,
)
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
from innobayes.data_prep.location import country_citations, location_weights
from innobayes.data_prep.panel import Panel
from innobayes.data_prep.patent_counts import citation_pools, class_counts, patent_panel
from innobayes.data_prep.patent_data import PatentData
from innobayes.data_prep.patent_files import (
    read_nber_1999,
    read_nber_2006,
    read_patent_tables,
    read_patentsview,
)
from innobayes.data_prep.patent_simulator import simulate_patents
from innobayes.data_prep.pools import concentration, herfindahl, industry_pools, market_share
from innobayes.data_prep.proximity import (
    external_pool,
    industry_profiles,
    jaffe_proximity,
    proximity_pool,
)
from innobayes.data_prep.reading import read_panel
from innobayes.data_prep.stocks import deflate, implied_flow, perpetual_inventory
from innobayes.data_prep.truncation import citation_lags, citation_weights, grant_lags

__all__ = [
    "LEADER_DEFINITIONS",
    "Panel",
    "PatentData",
    "balance",
    "citation_lags",
    "citation_pools",
    "citation_weights",
    "class_counts",
    "concentration",
    "cooperation_pool",
    "correct_citations",
    "country_citations",
    "deflate",
    "drop_jumps",
    "drop_missing",
    "external_pool",
    "grant_lags",
    "herfindahl",
    "human_capital",
    "imitation_pool",
    "implied_flow",
    "industry_pools",
    "industry_profiles",
    "innovations",
    "jaffe_proximity",
    "keep_runs",
    "knowledge_stock",
    "licence_pool",
    "location_weights",
    "machinery_pool",
    "mark_leaders",
    "market_share",
    "patent_panel",
    "perpetual_inventory",
    "pool_small_industries",
    "proximity_pool",
    "read_nber_1999",
    "read_nber_2006",
    "read_panel",
    "read_patent_tables",
    "read_patentsview",
    "rivals",
    "scientist_mobility",
    "simulate_patents",
    "split_by_patents",
    "stock_returns",
    "value_added",
    "zero_dummy",
]
