"""From text, sheets and statistical packages' files to a table."""

from .writing import replacing

__all__ = ["replacing"]
