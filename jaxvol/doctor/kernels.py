"""Each core kernel on a batch whose answers are known.

The likelihoods' batches are one series in many units, which only shifts the answer, so every lane is checked.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from jaxvol import datasets
from jaxvol.batching.running import run_batch
from jaxvol.core.arrays import dot
from jaxvol.core.loops import for_accelerator
from jaxvol.core.seeds import draw_seeds, key_from
from jaxvol.core.workarounds.elementary import log
from jaxvol.doctor import answers
from jaxvol.filters import Bootstrap, Grid, Recursion, ScalarSystem, scalar_ffbs, scalar_kalman_filter
from jaxvol.filters.banded import Band, eliminate
from jaxvol.inference.optimise.estimate import estimate
from jaxvol.inference.space import Space
from jaxvol.models import GARCH, SV

_LENGTH = 500
_PHI = 0.95
_SIGMA = 0.3
_NOISE = 2.0
# What a log-likelihood may lose to float32 and still leave estimates and posteriors as they are.
_ROUNDING = 0.02
_GARCH = 0.05, 0.1, 0.85
_SYSTEM = ScalarSystem(0.0, _SIGMA**2 / (1 - _PHI**2), 0.0, _PHI, _SIGMA**2, 0.0, _NOISE)


class Kernel(NamedTuple):
    """How to run a batch of `items`, the error of what comes back, and the most allowed in float64 and float32."""

    name: str
    items: int
    run: Callable[[], Any]
    error: Callable[[Any], float]
    limits: tuple[float, float]


def kernels() -> Iterator[Kernel]:
    rng = np.random.default_rng(0)
    y = datasets.sp500().returns["sp500"].to_numpy()[2200 : 2200 + _LENGTH] / 2
    units = np.geomspace(0.5, 2, 4096)
    seeds = draw_seeds(rng, 1024)
    shifts = -_LENGTH * np.log(units)

    def batch(name: str, function: Callable, items: Any, *shared: Any, **options: Any) -> Callable[..., Kernel]:
        options.setdefault("vectorize", False)
        run = functools.partial(run_batch, function, items, *shared, **options)
        return functools.partial(Kernel, name, len(items), run)

    def against(expected: Any) -> Callable[[Any], float]:
        return lambda found: float(np.max(np.abs(found - expected)))

    # Products in bfloat16 or TF32 would be out by a hundred times the limit, or more.
    matrices = rng.standard_normal((256, 64, 64)) / 8
    yield batch("matrix product", _square, matrices, vectorize=True)(against(matrices @ matrices), (1e-11, 5e-6))

    garch = answers.garch_loglik(y, *_GARCH)
    yield batch("GARCH recursion", _garch, units, y, chunk=256)(against(garch + shifts), (1e-8, _ROUNDING))

    covariance = answers.ar_covariance(_LENGTH, _PHI, _SIGMA)
    total = covariance + _NOISE * np.eye(_LENGTH)
    kalman = stats.multivariate_normal(cov=total).logpdf(units[:, None] * y)
    yield batch("Kalman filter", _kalman, units, y, chunk=256)(against(kalman), (1e-8, _ROUNDING))

    mean = covariance @ np.linalg.solve(total, y)
    precision = np.linalg.inv(covariance) + np.eye(_LENGTH) / _NOISE
    band = np.diag(precision), np.r_[0, np.diag(precision, -1)], y / _NOISE
    yield batch("banded smoother", _smooth, units, band, chunk=256)(against(units[:, None] * mean), (1e-9, 2e-4))

    def whiteness(paths: np.ndarray) -> float:
        white = (paths - mean) @ np.linalg.cholesky(precision)
        return float(np.max(np.abs([white.mean(), (np.mean(white**2) - 1) / 2**0.5])))

    yield batch("path sampler", _path, seeds, y, chunk=64)(whiteness, (5 / (len(seeds) * _LENGTH) ** 0.5,) * 2)

    sv = answers.sv_loglik(y, _PHI, _SIGMA)
    yield batch("grid filter", _grid, units[::16], y, vectorize=True)(against(sv + shifts[::16]), (1e-4, _ROUNDING))
    # One run's log-likelihood varies by about 0.25.
    yield batch("particle filter", _particles, seeds[:16], y, chunk=1)(
        lambda found: abs(float(found.mean()) - sv), (0.35, 0.35)
    )

    series = units[::16, None] * y
    space = Space.for_optimising(GARCH())
    highest = against(answers.garch_maximum(y) + shifts[::16])
    yield Kernel(
        "GARCH fit", len(series), lambda: estimate(space, Recursion(), series).loglik, highest, (1e-5, _ROUNDING)
    )


def _square(matrix: Any) -> Any:
    return dot(matrix, matrix)


def _garch(unit: Any, y: Any) -> Any:
    return Recursion().loglik(GARCH(omega=_GARCH[0] * unit**2, alpha=_GARCH[1], beta=_GARCH[2]), unit * y)


def _kalman(unit: Any, y: Any) -> Any:
    return scalar_kalman_filter(_SYSTEM, unit * y, parallel=for_accelerator()).terms.sum()


def _smooth(unit: Any, band: tuple) -> Any:
    return eliminate(Band(band[0], band[1], unit * band[2])).mean()


def _path(seed: Any, y: Any) -> Any:
    return scalar_ffbs(key_from(seed), _SYSTEM, y, parallel=for_accelerator())


def _grid(unit: Any, y: Any) -> Any:
    return Grid(64).loglik(SV(mu=2 * log(unit), phi=_PHI, sigma=_SIGMA), unit * y)


def _particles(seed: Any, y: Any) -> Any:
    return Bootstrap(4096).loglik(SV(phi=_PHI, sigma=_SIGMA), y, key_from(seed))
