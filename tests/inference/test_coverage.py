"""With the truth drawn from the prior, a right posterior's intervals cover it at exactly their nominal rate."""

import numpy as np
import pytest

import jaxvol as jv
from jaxvol import priors

LENGTH = 120
PRIOR = {
    "mu": priors.Normal(0, 0.5),
    "phi": priors.Beta(18, 2),
    "phi[1]": priors.Beta(40, 2),
    "sigma": priors.Gamma(6, 20),
    "sigma[1]": priors.Gamma(6, 30),
    "jump_rate": priors.Beta(4, 60),
    "m0": priors.LogNormal(1.5, 0.3),
    "m1": priors.LogNormal(1, 0.3),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the chains are kept short
@pytest.mark.parametrize(
    "name",
    [
        "random-walk",
        "jump",
        "switching",
        "smooth",
        "smooth2",
        "arma",
        "multiscale",
        "long-memory",
        "dirichlet",
        "volume",
    ],
)
def test_intervals_cover_the_truth(name):
    model, series = jv.models.named(f"sv-{name}"), 200 if name == "jump" else 40
    given = {
        "prior": {key: prior for key, prior in PRIOR.items() if key in model.names},
        "fixed": {"unit": 1} if name == "volume" else None,
    }
    drawn = jv.prior_predictive(model, LENGTH, paths=series, **given)
    x = (
        np.random.default_rng(0).poisson(drawn.params["m0"] + drawn.params["m1"] * drawn.variance)
        if name == "volume"
        else None
    )
    posterior = jv.sample(model, drawn.returns, x=x, chains=1, draws=300, **given)
    judged = [key for key in model.names if key not in (*model.unidentified(), "unit")]
    ranks = np.array([(posterior.draws[key][0] < drawn.params[key]).mean(axis=0) for key in judged])
    for level in (0.5, 0.9):
        covered = np.abs(ranks - 0.5) < level / 2
        print(f"{name}: {covered.mean():.0%} in the {level:.0%} intervals")
        assert abs(covered.mean() - level) < 3.5 * covered.mean(axis=0).std() / series**0.5
        assert np.abs(covered.mean(axis=1) - level).max() < 4 * (level * (1 - level) / series) ** 0.5
