"""The density of a count, and its derivatives."""

from ..counts import density_constant, density_penalty, density_slopes, log_density

__all__ = ["density_constant", "density_penalty", "density_slopes", "log_density"]
