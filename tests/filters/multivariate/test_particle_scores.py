"""The particle likelihood's gradient in the chances of discrete draws, against an exact hidden Markov model."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxvol as jv

LOADINGS = np.array([[1.0], [0.6]])
GAP, JUMP_SD = 2.5, 3.0
Y = np.array([[0.2, -0.1], [0.1, 4.0], [-4.0, -2.5], [3.5, 2.0], [-5.0, 0.1], [0.3, 0.2], [-0.2, 0.1], [0.1, -0.3]])


def exact_loglik(stay, *jump_rates):
    """With no other noise in the variances, the state is only the regime and the two assets' jumps."""
    densities = np.zeros((len(Y), 2))
    for regime, *jumps in itertools.product((0, 1), repeat=3):
        covariance = np.exp(GAP * regime) * LOADINGS @ LOADINGS.T + np.diag(np.exp(-1) + JUMP_SD**2 * np.array(jumps))
        chance = stats.bernoulli.pmf(jumps, jump_rates).prod()
        densities[:, regime] += chance * stats.multivariate_normal(cov=covariance).pdf(Y)
    weights = np.full(2, 0.5)
    for density in densities:
        weights = (weights * density) @ [[stay, 1 - stay], [1 - stay, stay]]
    return np.log(weights.sum())


def test_the_gradient_in_the_chances_of_regimes_and_jumps_estimates_the_score(x64):
    chances = np.array([0.6, 0.1, 0.3])
    options = {"dynamics": "switching", "idiosyncratic": "constant", "identification": "unit-lower", "jumps": True}
    values = {"loadings": LOADINGS, "mu": -1.0, "factor_mu": 0.0, "factor_sigma": 1e-6, "gaps": GAP, "jump_sd": JUMP_SD}
    model = jv.FactorSV(**options, **values, stay=chances[0], jump_rate=chances[1:]).sized(2)

    @jax.jit
    def score(seed):
        gradient = jax.grad(lambda model: jv.loglik(model, Y, particles=2000, seed=seed))(model)
        return jnp.concatenate([gradient.stay, gradient.jump_rate])

    scores = np.array([score(seed) for seed in range(32)])
    exact = [(exact_loglik(*chances + step) - exact_loglik(*chances - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
    errors = scores.std(axis=0, ddof=1) / len(scores) ** 0.5
    assert np.all(10 * errors < np.abs(exact))
    np.testing.assert_array_less(np.abs(scores.mean(axis=0) - exact), 4 * errors)
