import numpy as np
import pytest

import jaxvol as jv
from jaxvol.core.precision import precision
from jaxvol.filters.grid import sizes as grid_sizes
from jaxvol.filters.grid.accuracy import Likelihoods
from jaxvol.filters.grid.negligible import log_shares
from jaxvol.filters.grid.runner import GridRunner
from jaxvol.inference.importance.sampler import SAMPLING_GRID


@pytest.mark.parametrize("long_job", [False, True])
@pytest.mark.parametrize("moving", [False, True])
def test_every_item_gets_the_nodes_that_it_needs(long_job, moving):
    needed = np.minimum(np.random.default_rng(0).lognormal(3.5, 0.8, 500), 1024)
    opened = grid_sizes.opened_at_first(long_job=long_job)
    assert np.all(grid_sizes.adaptive_sizes(needed, 1000, opened, moving=moving) >= needed)


@pytest.mark.parametrize(("head_start", "has_weight"), [(-1e4, False), (1e4, True)])
def test_a_stray_draw_gets_a_large_grid_once_it_has_weight(y, head_start, has_weight):
    job = Likelihoods(jv.SV(), np.r_[y[:100], 30 * y[100:200]])
    vectors = np.array([[0.0, 0.95, 0.6], [0.0, 0.999, 0.04]])
    opened = grid_sizes.opened_at_first()

    def weigh(loglik):
        return log_shares((loglik + np.array([0, head_start]))[:, None])

    with precision("float64"):
        found, sound = GridRunner(SAMPLING_GRID, opened=opened)(job, vectors, length=200, weigh=weigh)
        exact, _ = GridRunner(SAMPLING_GRID)(job, vectors, length=200)
    assert sound.tolist() == [True, has_weight]
    assert (grid_sizes.largest_open(opened) > grid_sizes.AMPLE_NODES) == has_weight
    np.testing.assert_allclose(found[sound], exact[sound], atol=0.05)


def test_a_weightless_draw_does_not_open_the_largest_grid(y):
    job = Likelihoods(jv.SV(), np.r_[y[:100], 30 * y[100:200]])
    vectors = np.array([[0.0, 0.95, 0.6], [0.0, 0.999, 0.04], [0.0, 0.9999999, 0.006]])
    opened = grid_sizes.opened_at_first()
    runner = GridRunner(SAMPLING_GRID, opened=opened)

    def favouring(draw):
        return lambda loglik: log_shares((loglik + 1e4 * (np.arange(3) == draw))[:, None])

    with precision("float64"):
        assert runner(job, vectors, length=200, weigh=favouring(1))[1].tolist() == [True, True, False]
        assert grid_sizes.largest_open(opened) == 384
        assert runner(job, vectors, length=200, weigh=favouring(2))[1].all()
        assert grid_sizes.largest_open(opened) == 1024
