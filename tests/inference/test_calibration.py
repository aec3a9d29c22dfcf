"""Simulation-based calibration: a truth drawn from the prior has a uniform rank among its posterior's draws."""

import numpy as np
import pytest
from scipy import stats

import jaxvol as jv
from jaxvol import priors

REPLICATES, LENGTH, DRAWS = 300, 100, 39
PRIOR = {"mu": priors.Normal(0, 1), "phi": priors.Beta(12, 2), "sigma": priors.Gamma(4, 10)}


@pytest.mark.slow
# So few draws fail the ESS check by design.
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")
@pytest.mark.parametrize(("method", "thin"), [("grid", 5), ("mixture", 15), ("nuts", 5)])
def test_ranks_are_uniform(method, thin):
    truth = jv.prior_predictive(jv.SV(), LENGTH, prior=PRIOR, paths=REPLICATES, seed=1)
    sizes = {"chains": 2, "draws": DRAWS, "thin": thin, "warmup": 200}
    posterior = jv.sample(jv.SV(), truth.returns, method=method, prior=PRIOR, **sizes)
    ranks = {name: (draws < truth.params[name]).sum(axis=(0, 1)) for name, draws in posterior.draws.items()}
    if method == "grid":
        assert posterior.info["interpolated"].mean() > 0.5
    else:
        ranks["last h"] = (posterior.paths[:, :, -1] < truth.state[-1]).sum(axis=(0, 1))
    for name, rank in ranks.items():
        uniform = (rank + np.random.default_rng(0).random(REPLICATES)) / (2 * DRAWS + 1)
        scores = stats.norm.ppf(uniform)
        # 33 tests in all, each at about 3e-4.
        assert abs(scores.mean()) < 3.6 / np.sqrt(REPLICATES), name
        assert abs(np.mean(scores**2) - 1) < 3.6 * np.sqrt(2 / REPLICATES), name
        assert stats.kstest(uniform, "uniform").pvalue > 3e-4, name
