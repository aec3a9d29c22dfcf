import jax
import numpy as np
import pytest
from oracles import dense_gaussian, random_system

from jaxvol.filters import LinearSystem, ScalarSystem, ffbs, kalman_smoother, scalar_ffbs, scalar_kalman_smoother

pytestmark = pytest.mark.usefixtures("x64")
DRAWS = 20_000


def general(singular=False):
    system, y = random_system(np.random.default_rng(3), 7)
    if singular:
        system = (*system[:4], system[4] * np.diag([1.0, 0, 0]), *system[5:])
    return LinearSystem(*system), y, dense_gaussian(system, y)


def scalar():
    rng, one = np.random.default_rng(4), np.ones((7, 1, 1))
    slope, noise, y = rng.uniform(-1, 1, 7), rng.uniform(0.5, 2, 7), rng.normal(size=7)
    y[[0, 4, 6]] = np.nan
    state = 0.1 * one[:, 0], slope[:, None, None], 0.4 * one
    dense = dense_gaussian(([0.3], [[2.0]], *state, -one[:, 0], one, noise[:, None, None]), y[:, None])
    return ScalarSystem(0.3, 2.0, 0.1, slope, 0.4, -1.0, noise), y, dense


@pytest.mark.parametrize(
    ("draw", "case"),
    [(scalar_ffbs, scalar()), (ffbs, general()), (ffbs, general(singular=True))],
    ids=["scalar", "general", "singular"],
)
def test_paths_have_the_joint_normals_mean_and_whole_covariance(draw, case):
    system, y, (_, mean, covariance) = case
    keys = jax.random.split(jax.random.key(0), DRAWS)
    paths = np.asarray(jax.jit(jax.vmap(lambda key: draw(key, system, y)))(keys)).reshape(DRAWS, -1)
    variances = np.diag(covariance)
    assert np.all(np.abs(paths.mean(axis=0) - mean.ravel()) < 4.5 * np.sqrt(variances / DRAWS))
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / DRAWS)
    assert np.all(np.abs(np.cov(paths.T) - covariance) < 4.5 * errors)


@pytest.mark.parametrize(
    ("smooth", "draw", "case"),
    [(scalar_kalman_smoother, scalar_ffbs, scalar()), (kalman_smoother, ffbs, general())],
    ids=["scalar", "general"],
)
def test_parallel_scans_give_the_sequential_results_with_no_loop_over_time(smooth, draw, case):
    system, y, (loglik, *_) = case

    def both(parallel):
        return smooth(system, y, parallel=parallel), draw(jax.random.key(0), system, y, parallel=parallel)

    sequential, parallel = (jax.jit(both, static_argnums=0)(flag) for flag in (False, True))
    assert parallel[0].loglik == pytest.approx(loglik, abs=1e-9)
    for one, other in zip(jax.tree.leaves(parallel), jax.tree.leaves(sequential), strict=True):
        np.testing.assert_allclose(one, other, atol=1e-8)
    assert ["scan[" in str(jax.make_jaxpr(both, static_argnums=0)(flag)) for flag in (False, True)] == [True, False]
