"""The one object that optimisers and generic samplers see."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxvol.batching.compiling import brief_program
from jaxvol.core.arrays import Scalar, cast_like, observed_mean, split_missing
from jaxvol.core.observations import Data, as_columns, returns_of
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.space import Position, Space
from jaxvol.models.protocols import AbstractModel


class Target(eqx.Module):
    """A log density on unconstrained coordinates: the posterior if the space has priors, else the likelihood.

    With a `Grid` it is the value on that grid even where the grid is too coarse. That errs low, and lets a search
    pass through; check the grid where the search ends.

    Parameters
    ----------
    space
        The coordinates, and any priors.
    likelihood
        The filter that gives the likelihood.
    y
        One asset's returns, as `Observations` or with further columns if the model reads other series.

    Examples
    --------
    >>> returns = jv.datasets.sp500().returns.iloc[-500:, 0].to_numpy()
    >>> target = jv.inference.Target(jv.inference.Space.for_optimising(jv.ARCH()), jv.filters.Recursion(), returns)
    >>> target(target.starts()[0]).shape
    ()
    """

    space: Space
    likelihood: AbstractFilter
    y: Data
    scale: Scalar
    count: Scalar

    def __init__(self, space: Space, likelihood: AbstractFilter, y: Data):
        self.y = space.model.named_series(y)
        self.space = cast_like(space, self.y)
        self.likelihood = likelihood
        values, seen = split_missing(returns_of(self.y))
        self.scale = jnp.sqrt(observed_mean((values - observed_mean(values, seen)) ** 2, seen))
        self.count = seen.sum().astype(self.y.dtype)

    def __call__(self, position: Position) -> Scalar:
        return self.evaluate(position)[0]

    def evaluate(self, position: Position, days: Array | None = None) -> tuple[Scalar, Scalar]:
        """The log density, and the number of nodes that a grid needs there, or 0. `days` is as in `Grid.chain`."""
        model, log_prior = self.unpack(position)
        loglik, needed = self.likelihood.evaluate(model, self.y, days)
        return log_prior + loglik, needed

    def unpack(self, position: Position) -> tuple[AbstractModel, Scalar]:
        """The model at `position`, and the prior's log density in these coordinates (0 without priors)."""
        model, log_jacobian = self.space.model_at(position, self.scale)
        if self.space.priors is None:
            return model, jnp.zeros_like(log_jacobian)
        return model, log_jacobian + self.space.log_prior(model)

    def starts(self, given: Float[Array, " parameter"] | None = None) -> Float[Array, "start free"]:
        """The model's data-based starts. Entries of `given` that are not NaN override them."""
        # A model that reads no series of its own is given one array, with any regressors of its mean as columns.
        y = self.y if self.space.model.side_columns else as_columns(self.y)
        vectors = jnp.stack([cast_like(model, self.y).to_vector() for model in self.space.model.starts(y)])
        if given is not None:
            vectors = jnp.where(jnp.isnan(given), vectors, given)
        return jax.vmap(self.space.position_of, (0, None))(vectors, self.scale)


build_target = brief_program(Target)
