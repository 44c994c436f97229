"""Real data to try the models on."""

from innobayes.examples.panel import CREDIT, example_panel

__all__ = ["CREDIT", "example_panel"]
