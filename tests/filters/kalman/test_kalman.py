import jax
import numpy as np
import pytest
from oracles import dense_gaussian, diagonal_blocks, random_system

from jaxvol.filters import LinearSystem, ScalarSystem, kalman_filter, kalman_smoother, scalar_kalman_smoother

pytestmark = pytest.mark.usefixtures("x64")


def test_time_varying_system_with_gaps_matches_the_joint_normal():
    system, y = random_system(np.random.default_rng(0), 12)
    result = kalman_smoother(LinearSystem(*system), y)
    loglik, mean, covariance = dense_gaussian(system, y)
    assert result.loglik == pytest.approx(loglik, abs=1e-9)
    np.testing.assert_allclose(result.smoothed.mean, mean, atol=1e-9)
    np.testing.assert_allclose(result.smoothed.covariance, diagonal_blocks(covariance, 3), atol=1e-9)
    for laws, known in ((result.filtered, 8), (result.predicted, 7)):
        _, mean, covariance = dense_gaussian(system, np.where(np.arange(12)[:, None] < known, y, np.nan))
        np.testing.assert_allclose(laws.mean[7], mean[7], atol=1e-9)
        np.testing.assert_allclose(laws.covariance[7], diagonal_blocks(covariance, 3)[7], atol=1e-9)


def test_the_scalar_path_equals_the_general_form_with_its_gradient():
    rng = np.random.default_rng(1)
    y, noise = rng.normal(size=30), rng.uniform(0.5, 2, 30)
    y[[0, 11, 29]] = np.nan

    def scalar(slope):
        return scalar_kalman_smoother(ScalarSystem(0.3, 2.0, 0.1, slope, 0.4, -1.0, noise), y)

    def general(slope):
        one = np.ones((1, 1))
        system = LinearSystem(
            0.3 * one[0], 2 * one, 0.1 * one[0], slope * one, 0.4 * one, -one[0], one, noise[:, None, None]
        )
        return kalman_smoother(system, y[:, None])

    for fast, slow in zip(jax.tree.leaves(scalar(0.8)), jax.tree.leaves(general(0.8)), strict=True):
        np.testing.assert_allclose(fast, slow.ravel(), atol=1e-12)
    difference = (scalar(0.8 + 1e-6).loglik - scalar(0.8 - 1e-6).loglik) / 2e-6
    for form in (scalar, general):
        assert jax.grad(lambda slope, form=form: form(slope).loglik)(0.8) == pytest.approx(float(difference), rel=1e-6)


def test_a_singular_state_is_smoothed_and_series_vmap():
    system, y = random_system(np.random.default_rng(2), 12)
    system = (system[0], 0 * system[1], *system[2:4], system[4] * np.diag([1.0, 0, 0]), *system[5:])
    np.testing.assert_allclose(
        kalman_smoother(LinearSystem(*system), y).smoothed.mean, dense_gaussian(system, y)[1], atol=1e-9
    )
    batch = jax.vmap(lambda y: kalman_filter(LinearSystem(*system), y).loglik)(np.stack([y, 2 * y]))
    np.testing.assert_allclose(batch, [dense_gaussian(system, k * y)[0] for k in (1, 2)])
