"""The posterior that a multivariate sampler is given."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array

from jaxvol.core.arrays import Scalar, cast_like
from jaxvol.inference.multivariate.space import BlockSpace


class JointTarget(eqx.Module):
    """The posterior of a multivariate model: its free parameters, their priors, and the returns.

    If the model's likelihood is exact, this is a log density on unconstrained coordinates. It then has the call,
    `unpack` and `starts` of a univariate `Target`, so one sampler serves both. A Gibbs sweep reads its parts instead.

    Attributes
    ----------
    space
        The free blocks and their priors.
    y
        The returns, `(time, asset)`.
    gaps
        If false, a day has every return or none.
    start
        The model near which chains begin, if not the space's own.
    """

    space: BlockSpace
    y: Any
    gaps: bool = eqx.field(static=True, default=True)
    start: Any = None

    @staticmethod
    def of(space: BlockSpace, y: np.ndarray, start: Any = None) -> "JointTarget":
        missing = np.isnan(y)
        return JointTarget(space, y, bool(np.any(missing.any(axis=1) & ~missing.all(axis=1))), start)

    def __call__(self, position: Array) -> Scalar:
        model, log_prior = self.unpack(position)
        return log_prior + model.terms(self.y - model.centre).sum()

    def unpack(self, position: Array) -> tuple[Any, Scalar]:
        """The model at `position`, and the log prior density of the position, with its Jacobian."""
        model, log_jacobian = self.space.model_at(position)
        return model, log_jacobian + self.space.log_prior(model)

    @property
    def first_model(self) -> Any:
        return cast_like(self.space.model if self.start is None else self.start, self.y)

    def starts(self) -> Array:
        """The one position near which chains begin, as a row."""
        return self.space.position_of(self.first_model)[None]

    def is_free(self, *names: str) -> bool:
        return all(name in self.space.free for name in names)

    def prior(self, name: str) -> Any:
        """None for a block that is fixed."""
        return cast_like(self.space.priors[name], self.y) if self.is_free(name) else None
