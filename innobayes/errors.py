"""The errors that innobayes raises."""

from .data_prep.errors import (
    DataError,
    EstimationError,
    FileError,
    FormulaError,
    InnobayesError,
    OptionError,
    listing,
    require_choice,
    require_count,
    require_level,
    unknown,
)

__all__ = [
    "DataError",
    "EstimationError",
    "FileError",
    "FormulaError",
    "InnobayesError",
    "OptionError",
    "listing",
    "require_choice",
    "require_count",
    "require_level",
    "unknown",
]
