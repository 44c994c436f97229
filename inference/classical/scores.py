"""What an estimator supplies so that it gets every kind of standard error."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

# Past this many numbers, leverage is not kept in a fit, but computed again when it is needed.
_MOST_KEPT = 2_000_000
_DIMS = {
    "influence": ("unit", "parameter"),
    "rows": ("unit",),
    "jacobian": ("element", "parameter"),
    "standard": ("element", "other"),
    "common": ("element", "other"),
    "left": ("unit", "equation", "parameter"),
    "right": ("unit", "equation", "parameter"),
}


@dataclass(frozen=True, eq=False)
class Scores:
    """How each unit, which is a row or a whole firm, pulls on an estimator's parameters.

    Leaving out a cluster moves the parameters by minus `inv(I - L) u`, where `u` and `L` are the
    sums of its units' influence and leverage. That is one Newton step, and exact for least squares.
    """

    influence: np.ndarray
    """(unit, parameter): each unit's score times the inverse of minus the Hessian."""
    rows: np.ndarray
    """(unit,): each unit's position in the panel. Any of a whole firm's rows will do."""
    jacobian: np.ndarray
    """(element, parameter): the derivatives of the reported estimates."""
    whole_firms: bool = False
    standard: np.ndarray | None = None
    """(element, element): the covariance if the model is right, where the method has one."""
    common: np.ndarray | None = None
    """(element, element): variance from shocks that all firms share, which scores cannot show."""
    left: np.ndarray | None = None
    """(unit, equation, parameter): a unit's leverage is `left.T @ right`."""
    right: np.ndarray | None = None
    size: int = 0
    """If not zero, errors take Stata's small-sample factors, for this many coefficients."""
    firm_effects: int = 0
    """How many firm effects were swept out, for those factors."""
    fixed: tuple[str, ...] = ()
    """Variables whose errors are the model's own, whatever the kind."""

    @classmethod
    def of(
        cls,
        scores: np.ndarray,
        bread: np.ndarray,
        design: np.ndarray | None = None,
        instruments: np.ndarray | None = None,
        **fields: Any,
    ) -> Self:
        """From `scores`, (unit, parameter), and `bread`, the inverse of minus the Hessian.

        A unit's share of minus the Hessian is `instruments.T @ design`. Both are (unit, equation,
        parameter), and the instruments are the design unless given.
        """
        fields.setdefault("jacobian", np.eye(len(bread)))
        if design is not None:
            left = (design if instruments is None else instruments) @ bread.T
            fields |= {"left": left, "right": design}
        return cls(scores @ bread.T, **fields)

    def through(self, jacobian: np.ndarray) -> Self:
        """The scores of functions of the elements, with these derivatives: the delta method."""
        standard, common = (
            None if each is None else jacobian @ each @ jacobian.T
            for each in (self.standard, self.common)
        )
        return replace(self, jacobian=jacobian @ self.jacobian, standard=standard, common=common)

    def of_elements(self, at: np.ndarray) -> Self:
        """The scores of some of the elements."""
        standard, common = (
            None if each is None else each[np.ix_(at, at)] for each in (self.standard, self.common)
        )
        return replace(self, jacobian=self.jacobian[at], standard=standard, common=common)

    def to_dataset(self) -> xr.Dataset:
        """For a fit's `idata`."""
        kept = self
        if self.right is None or self.right.size > _MOST_KEPT:
            influence, identity = self.influence @ self.jacobian.T, np.eye(len(self.jacobian))
            kept = replace(self, influence=influence, jacobian=identity, left=None, right=None)
        arrays = {k: (dims, x) for k, dims in _DIMS.items() if (x := getattr(kept, k)) is not None}
        counts = {
            name: int(getattr(self, name)) for name in ("whole_firms", "size", "firm_effects")
        }
        dataset = xr.Dataset(arrays, attrs={**counts, "fixed": " ".join(self.fixed)})
        for each in dataset.values():
            each.encoding = {"zlib": True, "complevel": 1}
        return dataset

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        """The inverse of `to_dataset`."""
        arrays: dict[str, Any] = {str(name): each.to_numpy() for name, each in dataset.items()}
        return cls(
            **arrays,
            whole_firms=bool(dataset.attrs["whole_firms"]),
            size=int(dataset.attrs["size"]),
            firm_effects=int(dataset.attrs["firm_effects"]),
            fixed=tuple(str(dataset.attrs["fixed"]).split()),
        )
