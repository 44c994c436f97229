"""What every classical estimator shares: errors, the search from many starts, and resampling."""

from ...models.cautions import FEW_CLUSTERS
from .draws import DRAWS, asymptotic, bootstrap, sandwich
from .errors import few_clusters

__all__ = ["DRAWS", "FEW_CLUSTERS", "asymptotic", "bootstrap", "few_clusters", "sandwich"]
