"""Standard errors for a panel whose assets share some parameters.

The Hessian has a block for the shared parameters, one for each asset's own, and nothing between two assets. So it is
inverted by its Schur complement, at a cost that is linear in the assets.

Assets move together, which the likelihood ignores, so the Hessian alone overstates what a wide panel knows. The
sandwich adds up all the assets' scores on each date before it squares them, and so allows for that.
"""

from typing import NamedTuple

import numpy as np

from jaxvol.inference.optimise.standard_errors import KINDS, positive_inverse


class _Elimination(NamedTuple):
    """An inverse by blocks.

    Attributes
    ----------
    shared
        The shared parameters' block of the inverse.
    own
        For each asset, the inverse of its own block.
    regressions
        For each asset, `(own, shared)`: how far its own estimates fall when the shared ones rise.
    """

    shared: np.ndarray
    own: list[np.ndarray]
    regressions: list[np.ndarray]


def panel_errors(
    hessians: np.ndarray, scores: np.ndarray, dates: np.ndarray, is_shared: np.ndarray, estimated: np.ndarray
) -> np.ndarray:
    """The standard errors `(asset, kind, parameter)`, in the order of `KINDS`, and NaN where there is none.

    `hessians` are minus each asset's, `scores` are `(asset, time, parameter)`, and `dates` numbers each of their rows.
    `estimated` is `(asset, parameter)`, and is false for a value that is fixed or on the edge of its range.
    """
    scores = scores.astype(float)
    shared = is_shared & estimated.all(axis=0)
    owns = estimated & ~is_shared
    by_hessian = _eliminated(hessians.astype(float), shared, owns)
    variances = {
        "hessian": _variances(by_hessian, shared, owns),
        "opg": _variances(_eliminated(scores.mT @ scores, shared, owns), shared, owns),
        "sandwich": _clustered(by_hessian, scores, dates, shared, owns),
    }
    return np.sqrt(np.stack([variances[kind] for kind in KINDS], axis=1))


def _eliminated(matrices: np.ndarray, shared: np.ndarray, owns: np.ndarray) -> _Elimination:
    complement = np.zeros((shared.sum(), shared.sum()))
    inverses = []
    regressions = []
    for matrix, own in zip(matrices, owns, strict=True):
        inverse = positive_inverse(matrix[np.ix_(own, own)])
        # An asset whose own likelihood is flat has no errors of its own, but does not spoil the others'.
        is_flat = np.isnan(inverse).any() and np.isfinite(matrix).all()
        cross = matrix[np.ix_(own, shared)]
        regression = (np.linalg.pinv(matrix[np.ix_(own, own)], 1e-10) if is_flat else inverse) @ cross
        complement += matrix[np.ix_(shared, shared)] - cross.T @ regression
        inverses.append(inverse)
        regressions.append(regression)
    return _Elimination(positive_inverse(complement), inverses, regressions)


def _variances(inverse: _Elimination, shared: np.ndarray, owns: np.ndarray) -> np.ndarray:
    """The diagonal of the whole inverse, `(asset, parameter)`."""
    variances = np.full(owns.shape, np.nan)
    variances[:, shared] = np.diag(inverse.shared)
    for row, own, alone, regression in zip(variances, owns, inverse.own, inverse.regressions, strict=True):
        row[own] = np.diag(alone + regression @ inverse.shared @ regression.T)
    return variances


def _clustered(
    inverse: _Elimination, scores: np.ndarray, dates: np.ndarray, shared: np.ndarray, owns: np.ndarray
) -> np.ndarray:
    """The sandwich's diagonal: the sum over the dates of the square of each one's influence on an estimate."""
    count = dates.max() + 1

    def by_date(values: np.ndarray, dates_of_asset: np.ndarray) -> np.ndarray:
        table = np.zeros((count, values.shape[1]))
        np.add.at(table, dates_of_asset, values)
        return table

    profile_scores = sum(
        by_date(score[:, shared] - score[:, own] @ regression, days)
        for score, days, own, regression in zip(scores, dates, owns, inverse.regressions, strict=True)
    )
    on_shared = profile_scores @ inverse.shared
    variances = np.full(owns.shape, np.nan)
    variances[:, shared] = np.sum(on_shared**2, axis=0)
    for asset, own in enumerate(owns):
        directly = by_date(scores[asset][:, own] @ inverse.own[asset], dates[asset])
        variances[asset, own] = np.sum((directly - on_shared @ inverse.regressions[asset].T) ** 2, axis=0)
    return variances
