"""From files to a Panel, and the variables that the papers build from one."""

from innobayes.data_prep.panel import Panel
from innobayes.data_prep.reading import read_panel

__all__ = ["Panel", "read_panel"]
