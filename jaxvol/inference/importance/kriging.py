"""Kriging: interpolating a smooth function of a few coordinates, with a standard error at every point.

The function is a quadratic plus a Gaussian process, whose covariance is rational quadratic with a length for each
coordinate (Rasmussen and Williams, 2006, chapters 2 and 4). The estimate is linear in the known values, so one fit
serves many functions at the same points. It runs in NumPy, since the number of points changes from round to round.
"""

from typing import NamedTuple

import numpy as np

# The prior standard deviation of each of the quadratic's coefficients, for coordinates of about unit size.
_TREND_SCALE = 30.0
# This share of the process's variance is added to each point's noise, so that rounding cannot break the factorisation.
_JITTER = 1e-12
_AMPLITUDES = (0.05, 1e3)
# More noise than this would excuse a poor fit, and make its standard errors too small.
_NOISES = (3e-4, 2.5e-3)
_LENGTHS = (1.0, 60.0)


class Kernel(NamedTuple):
    """The process's standard deviation, that of the noise in the best-known values, and each coordinate's length."""

    amplitude: float
    noise: float
    lengths: np.ndarray

    @staticmethod
    def guess(size: int) -> "Kernel":
        """Settings that are typical of a log-likelihood in `size` coordinates."""
        return Kernel(20.0, 2e-3, np.full(size, 4.0))

    def closeness(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`1 / (1 + d^2 / 4)` for each pair of points that are `d` lengths apart. Its square is their correlation."""
        left = left / (2 * self.lengths)
        right = right / (2 * self.lengths)
        rows = np.column_stack([-2 * left, np.ones(len(left)), 1 + np.sum(left**2, axis=1)])
        columns = np.column_stack([right, np.sum(right**2, axis=1), np.ones(len(right))])
        return np.reciprocal(rows @ columns.T)

    def covariance(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The prior covariance of the function's values at each pair of points."""
        covariance = self.closeness(left, right)
        covariance *= covariance
        covariance *= self.amplitude**2
        covariance += _trend(left) @ _trend(right).T
        return covariance

    def variance(self, points: np.ndarray) -> np.ndarray:
        """The prior variance of the function's value at each point."""
        return self.amplitude**2 + np.sum(_trend(points) ** 2, axis=1)

    def noise_variance(self, roughness: np.ndarray) -> np.ndarray:
        """The variance of the errors in values whose noise is `roughness` times that of the best."""
        return (self.noise * roughness) ** 2 + _JITTER * self.amplitude**2


class Kriging:
    """What is known of a function from its values at `points`. Each is noisy in proportion to its `roughness`."""

    def __init__(self, kernel: Kernel, points: np.ndarray, roughness: np.ndarray):
        self.kernel = kernel
        self.points = points
        self.noise_variance = kernel.noise_variance(roughness)
        covariance = kernel.covariance(points, points) + np.diag(self.noise_variance)
        self.whitening = np.linalg.inv(np.linalg.cholesky(covariance).T).T  # no pivots are needed, so it loses least

    def at(self, points: np.ndarray) -> "Prediction":
        """The means to estimate the function at other points."""
        loadings = self.kernel.covariance(points, self.points) @ self.whitening.T
        variance = self.kernel.variance(points) - np.einsum("ij,ij->i", loadings, loadings)
        return Prediction(self, points, loadings, np.sqrt(np.maximum(variance, 0) + self.noise_variance.min()))

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """How far the known `values`, `(point, function)`, lie from the fit."""
        return self.noise_variance[:, None] * (self.whitening.T @ (self.whitening @ values))


class Prediction(NamedTuple):
    """A fit carried to some `points`: their `loadings` on the whitened known values, and the standard `errors`."""

    fit: Kriging
    points: np.ndarray
    loadings: np.ndarray
    errors: np.ndarray

    def of(self, values: np.ndarray) -> np.ndarray:
        """The estimates `(point, function)`, from each function's known values."""
        return self.loadings @ (self.fit.whitening @ values)

    def most_informative(self, rows: np.ndarray, importance: np.ndarray, count: int) -> np.ndarray:
        """Up to `count` of the `rows`, picked in turn for the most `importance` times variance that is left."""
        points = self.points[rows]
        covariance = self.fit.kernel.covariance(points, points) - self.loadings[rows] @ self.loadings[rows].T
        variance = self.errors[rows] ** 2
        importance = importance.copy()
        picked = []
        # A Cholesky factorisation with pivots, a column for each pick.
        factor = np.zeros((min(count, len(rows)), len(rows)))
        for number in range(len(factor)):
            pick = int(np.argmax(importance * (variance + 1e-300)))
            column = covariance[pick] - factor[:number, pick] @ factor[:number]
            factor[number] = column / np.sqrt(variance[pick] + self.fit.noise_variance.min())
            variance = np.maximum(variance - factor[number] ** 2, 0)
            importance[pick] = -1
            picked.append(pick)
        return rows[picked]


def tuned(kernel: Kernel, points: np.ndarray, roughness: np.ndarray, values: np.ndarray, steps: int) -> Kernel:
    """The kernel after some steps towards the maximum of the likelihood of `values`, `(point, function)`.

    They are Newton steps in the logarithms, with the average information of Gilmour, Thompson and Cullis (1995).
    """
    size = points.shape[1]
    lowest, highest = np.log([_AMPLITUDES, _NOISES, *[_LENGTHS] * size]).T
    squared_gaps = (points.T[:, :, None] - points.T[:, None]) ** 2
    for _ in range(steps):
        whitening = Kriging(kernel, points, roughness).whitening
        precision = whitening.T @ whitening
        closeness = kernel.closeness(points, points)
        process = kernel.amplitude**2 * closeness**2
        by_length = process * closeness * squared_gaps / kernel.lengths[:, None, None] ** 2
        derivatives = np.stack([2 * process, np.diag(2 * (kernel.noise * roughness) ** 2), *by_length])

        solved = whitening.T @ (whitening @ values)
        moved = derivatives @ solved
        traces = derivatives.reshape(size + 2, -1) @ precision.ravel()
        gradient = (np.sum(moved * solved, axis=(1, 2)) / values.shape[1] - traces) / 2
        white = (whitening @ moved).reshape(size + 2, -1)
        information = white @ white.T / (2 * values.shape[1])

        logs = np.log([kernel.amplitude, kernel.noise, *kernel.lengths])
        free = np.where(gradient > 0, logs < highest - 1e-9, logs > lowest + 1e-9)
        step = np.zeros(size + 2)
        step[free] = np.linalg.solve(information[np.ix_(free, free)] + np.eye(free.sum()), gradient[free])
        settings = np.exp(np.clip(logs + step / max(np.abs(step).max(), 1), lowest, highest))
        kernel = Kernel(settings[0], settings[1], settings[2:])
    return kernel


def quadratic_terms(points: np.ndarray) -> np.ndarray:
    """Each row's constant, linear and quadratic terms: the design matrix of a quadratic."""
    size = points.shape[1]
    products = [points[:, [first]] * points[:, first:] for first in range(size)]
    return np.column_stack([np.ones(len(points)), points, *products])


def _trend(points: np.ndarray) -> np.ndarray:
    return _TREND_SCALE * quadratic_terms(points)
