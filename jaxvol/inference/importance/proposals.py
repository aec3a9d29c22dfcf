"""Student-t proposals for a few parameters, fitted to weighted draws.

These run in NumPy on the host. They are a negligible share of the work, and their shapes change from round to
round, which would cost a compilation each time.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.arrays import AnyArray, namespace
from jaxvol.filters.grid.negligible import log_totals

# From positions to each coordinate's conditional scale.
Spreads = Callable[[np.ndarray], np.ndarray]

_WIDE_SHARES = (0.06, 0.04)
_COVERING_SHARE = 0.15
# How many of the heaviest draws a proposal is made to cover, once it has proved too thin.
_POINTS_COVERED = 4


class Proposal(NamedTuple):
    """`(position - centre) / spread` is multivariate t, with scale matrix `root root'` and `freedom` degrees.

    `spread` is each coordinate's conditional scale, by which a model describes a funnel-shaped posterior. It may depend
    only on coordinates whose own spread is 1, so that the map is triangular.
    """

    centre: np.ndarray
    root: np.ndarray
    freedom: float

    def offsets(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws of `(position - centre) / spread`."""
        normal = rng.standard_normal((count, len(self.centre))) @ self.root.T
        return normal * np.sqrt(self.freedom / rng.chisquare(self.freedom, (count, 1)))

    def draw(self, rng: np.random.Generator, count: int, spreads: Spreads) -> np.ndarray:
        return _placed(self.centre, self.offsets(rng, count), spreads)

    def log_density(self, positions: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        size = len(self.centre)
        freedom = self.freedom
        white = ((positions - self.centre) / spreads) @ np.linalg.inv(self.root).T
        constant = math.lgamma((freedom + size) / 2) - math.lgamma(freedom / 2) - size / 2 * math.log(freedom * math.pi)
        kernel = -(freedom + size) / 2 * np.log1p(np.einsum("ij,ij->i", white, white) / freedom)
        return constant + kernel - np.log(np.diag(self.root)).sum() - np.log(spreads.T.prod(axis=0))


class MixtureProposal(NamedTuple):
    """Proposals and their probabilities."""

    parts: list[Proposal]
    shares: np.ndarray

    def draw(self, rng: np.random.Generator, count: int, spreads: Spreads) -> np.ndarray:
        # NumPy's binomial takes another branch past a probability of one half, where equal shares put it exactly.
        counts = rng.multinomial(count, self.shares.round(9))
        centres = np.repeat([part.centre for part in self.parts], counts, axis=0)
        offsets = np.concatenate([part.offsets(rng, n) for part, n in zip(self.parts, counts, strict=True)])
        return _placed(centres, offsets, spreads)[rng.permutation(count)]

    def log_parts(self, positions: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """Each component's log density plus its log share, `(component, draw)`."""
        return np.stack([part.log_density(positions, spreads) for part in self.parts]) + np.log(self.shares)[:, None]

    def log_density(self, positions: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        return log_totals(self.log_parts(positions, spreads))


def _placed(centres: np.ndarray, offsets: np.ndarray, spreads: Spreads) -> np.ndarray:
    """The positions at these standardised offsets. The coordinates that decide the spreads need none themselves."""
    return centres + offsets * spreads(centres + offsets)


def moments(positions: AnyArray, spreads: AnyArray, weights: AnyArray) -> tuple[Any, Any]:
    """The centre of weighted draws, and the covariance of their offsets from it in units of their spreads."""
    xp = namespace(weights)
    precision = weights[:, None] / spreads**2
    centre = xp.einsum("ij,ij->j", precision, positions) / xp.einsum("ij->j", precision)
    offsets = (positions - centre) / spreads
    return centre, (offsets.T * weights) @ offsets / weights.sum()


def elite_count(size: int) -> int:
    """The fewest effective draws that give a proposal in `size` coordinates its shape."""
    return 4 * size + 4


def elite_weights(count: int) -> np.ndarray:
    """Weights by rank for the heaviest draws, the lightest first, for when their own are too uneven to give a shape."""
    return np.log(count + 1) - np.log(np.arange(count, 0, -1))


def student(centre: np.ndarray, scale: np.ndarray, freedom: float) -> Proposal:
    """The proposal with this scale matrix, kept clear of singularity."""
    return Proposal(centre, np.linalg.cholesky(scale + np.diag(1e-6 * np.diag(scale) + 1e-14)), freedom)


def fit_mixture(positions: np.ndarray, spreads: np.ndarray, weights: np.ndarray, size: int = 3) -> MixtureProposal:
    """A mixture that follows skew and curvature, by weighted EM, with two wide parts that bound the weights."""
    centre, overall_covariance = moments(positions, spreads, weights)
    effective = 1 / np.sum(weights**2)
    # Begin from slices across the direction of greatest skew.
    white = ((positions - centre) / spreads) @ np.linalg.inv(student(centre, overall_covariance, 1).root).T
    order = np.argsort(white @ (white.T @ (weights * (white**2).sum(axis=1))))
    slices = np.empty(len(weights), int)
    slices[order] = np.minimum(np.cumsum(weights[order]) * size, size - 1).astype(int)
    responsibilities = 0.9 * np.eye(size)[slices] + 0.1 / size
    for _ in range(15):
        parts = []
        shares = np.maximum(weights @ responsibilities, 1e-3)
        for column, share in zip(responsibilities.T, shares, strict=True):
            component_centre, component_covariance = moments(positions, spreads, weights * column + 1e-12 * weights)
            trust = share * effective / (share * effective + 2 * len(centre))
            shrunk = trust * component_covariance + (1 - trust) * overall_covariance
            parts.append(student(component_centre, 0.95 * shrunk, 12.0))
        log_parts = MixtureProposal(parts, shares).log_parts(positions, spreads)
        responsibilities = np.exp(log_parts - log_totals(log_parts)).T
    wide = [student(centre, 1.5 * overall_covariance, 4.0), student(centre, 4 * overall_covariance, 4.0)]
    return MixtureProposal(parts + wide, np.append((1 - sum(_WIDE_SHARES)) * shares / shares.sum(), _WIDE_SHARES))


def heaviest(positions: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The few positions with the most weight, where a proposal was thinnest."""
    return positions[np.argsort(weights)[-_POINTS_COVERED:]]


def covering(mixture: MixtureProposal, positions: np.ndarray, scale: np.ndarray) -> MixtureProposal:
    """The mixture with a further heavy-tailed part about each of the `positions`."""
    parts = [student(position, scale, 4.0) for position in positions]
    shares = np.full(len(parts), _COVERING_SHARE / len(parts))
    return MixtureProposal(mixture.parts + parts, np.append((1 - _COVERING_SHARE) * mixture.shares, shares))
