"""Every exact kernel must leave the joint law of parameters, path and returns alone."""

import functools

import blackjax
import jax
import jax.numpy as jnp
import pytest
from joint import LENGTH, z_scores

import jaxvol as jv
from jaxvol import inference, priors
from jaxvol.filters import Grid
from jaxvol.inference import GibbsPosition, GibbsState, Space, Target
from jaxvol.inference.gibbs.sv import single_site
from jaxvol.inference.mcmc.adaptation import Phase, begin_tuning
from jaxvol.inference.mcmc.hamiltonian import Carry
from jaxvol.inference.mcmc.reparameterisation import reparameterise

pytestmark = pytest.mark.usefixtures("x64")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

# About 50 statistics in each of 30 cases: a sound kernel exceeds this somewhere once in a hundred seeds.
LIMIT = 4.5
PRIOR = {
    "mu": priors.Normal(0.3, 0.7),
    "phi": priors.Beta(6, 2),
    "sigma": priors.HalfNormal(0.8),
    "nu": priors.Gamma(6, 1),
    "rho": priors.Beta(3, 5),
    "const": priors.Normal(0.2, 0.5),
    "coef[1]": priors.Gamma(2, 3),
    "jump_rate": priors.Beta(3, 6),
}
TEXTBOOK = {"phi": priors.Normal(0.7, 0.4), "sigma": None, "sigma2": priors.InverseGamma(5, 2)}
CONJUGATE = dict.fromkeys(["mu", "phi", "sigma"]) | {
    "state": priors.NormalInverseGamma([0.1, 0.4], [[0.5, 0.05], [0.05, 0.1]], 6, 2)
}
T, LAGGED, OWN = {"errors": jv.StudentT()}, {"leverage": "lagged"}, {"leverage": "contemporaneous"}
REGRESSION, STARTED = {"mean": jv.RegressionMean(1)}, {"initial": (0.5, 0.8)}


def prior_for(model, changes=None):
    chosen = {name: PRIOR.get(name) for name in model.names} | (changes or {})
    return {name: prior for name, prior in chosen.items() if prior is not None}


def gibbs_scores(sampler, model, changes=None, fixed=None, replicates=20_000):
    prior = prior_for(model, changes)

    def step(key, position, y):
        return sampler.algorithm(model, y, prior=prior, fixed=fixed).step(key, GibbsState(position))[0].position

    return z_scores(step, model, prior, fixed=fixed, replicates=replicates, steps=12)


def failures(scores):
    return {name: round(z, 1) for name, z in scores.items() if not abs(z) < LIMIT}


@pytest.mark.parametrize(
    ("sampler", "options", "changes"),
    [
        pytest.param(inference.Mixture(), {}, None, id="mixture"),
        slow(inference.Mixture(components=7), {}, TEXTBOOK, id="seven-textbook"),
        slow(inference.Mixture(), STARTED, CONJUGATE, id="mixture-conjugate"),
        slow(inference.Mixture(), T, None, id="mixture-t"),
        slow(inference.Mixture(), LAGGED, None, id="mixture-lagged"),
        slow(inference.Mixture(), OWN, None, id="mixture-contemporaneous"),
        slow(inference.Mixture(), T | LAGGED | REGRESSION, None, id="mixture-t-lagged-regression"),
        slow(inference.Mixture(components=7), T | OWN | STARTED | REGRESSION, None, id="seven-everything"),
        slow(inference.Mixture(interweave=True), {}, None, id="interwoven"),
        slow(inference.Mixture(interweave=True), OWN | STARTED, None, id="interwoven-contemporaneous"),
        slow(inference.SingleMove(), {}, TEXTBOOK, id="single-move"),
        slow(inference.SingleMove(interweave=True), T | STARTED, CONJUGATE, id="single-move-t-conjugate"),
        slow(inference.JPR(), {}, None, id="jpr"),
        slow(inference.JPR(), STARTED | REGRESSION, CONJUGATE, id="jpr-conjugate"),
        slow(inference.RandomWalk(), {}, None, id="random-walk"),
        slow(inference.RandomWalk(interweave=True), T | LAGGED, None, id="random-walk-t-lagged"),
        slow(inference.Independence(order=1), {}, None, id="first-order"),
        slow(inference.Independence(order=2), {}, TEXTBOOK, id="second-order"),
        slow(inference.Independence(), OWN, None, id="second-order-contemporaneous"),
        slow(inference.RandomBlocks(length=3), {}, None, id="block"),
        slow(inference.RandomBlocks(length=10), T | STARTED, CONJUGATE, id="block-t-conjugate"),
    ],
)
def test_gibbs_kernels(sampler, options, changes):
    scores, moved = gibbs_scores(sampler, jv.SV(**options), changes)
    assert failures(scores) == {} and moved > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [{"mu": 0.0}, {"phi": 0.5, "nu": 5.0}], ids=["mu", "phi-nu"])
def test_fixed_values_are_conditioned_on(fixed):
    scores, moved = gibbs_scores(inference.Mixture(), jv.SV(**T), fixed=fixed)
    assert failures(scores) == {} and moved > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sampler", "options"),
    [(inference.NUTS(max_depth=4), {}), (inference.NUTS(max_depth=4), T | LAGGED), (inference.HMC(), OWN | REGRESSION)],
    ids=["nuts", "nuts-t-lagged", "hmc-contemporaneous-regression"],
)
def test_gradient_kernels(sampler, options):
    model = jv.SV(**options)
    prior = prior_for(model)
    space = Space.for_sampling(model, prior)

    def step(key, position, y):
        target = Target(space, Grid(), y)
        reparameterisation, shocks = reparameterise(target), position.model.mean.shocks(y)
        # The reparameterisation is affine in the noise, so a dense solve inverts it.
        colour, zeros = lambda noise: reparameterisation.path(position.model, shocks, noise)[0], jnp.zeros(LENGTH)
        noise = jnp.linalg.solve(jax.jacfwd(colour)(zeros), position.path - colour(zeros))
        point = jnp.append(
            reparameterisation.standardise(target, space.position_of(position.model.to_vector(), target.scale)), noise
        )
        state = blackjax.hmc.init(
            point, functools.partial(sampler.log_density, target, reparameterisation=reparameterisation)
        )
        carry = Carry(state, begin_tuning(0.15, jnp.ones_like(point)), jnp.array(0.8), reparameterisation)
        vector, path = sampler.read(sampler.step(key, carry, target, Phase(False, False, False, False))[0], target)
        return GibbsPosition(model.from_vector(vector), path)

    scores, moved = z_scores(step, model, prior, replicates=20_000, steps=6, precisions=False)
    assert failures(scores) == {} and moved > 0.9


@pytest.mark.slow
def test_a_variance_that_is_five_per_cent_too_large_is_caught(monkeypatch):
    right = single_site._sites

    def wrong(*arguments):
        found = right(*arguments)
        return found._replace(variance=1.05 * found.variance)

    monkeypatch.setattr(single_site, "_sites", wrong)
    assert gibbs_scores(inference.SingleMove(), jv.SV(), TEXTBOOK)[0]["sigma location"] > LIMIT


@pytest.mark.slow
def test_the_one_normal_approximation_is_caught():
    assert failures(gibbs_scores(inference.NormalFFBS(), jv.SV())[0])


def test_an_error_in_scale_alone_is_caught():
    """This kernel widens `mu` about its prior mean by 4%."""
    model = jv.SV()

    def step(key, position, y):
        shift = 0.04 * (position.model.mu - 0.3)
        return GibbsPosition(position.model.replace({"mu": position.model.mu + shift}), position.path + shift)

    scores, _ = z_scores(step, model, prior_for(model), replicates=20_000, steps=1)
    assert scores["mu scale"] > LIMIT > abs(scores["mu location"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "changes"),
    [
        (jv.JumpSV(**T, **LAGGED, mean=jv.ConstantMean()), None),
        (
            jv.JumpSV(**OWN),
            {"jump_rate": priors.Uniform(0.1, 0.6), "jump_mean": priors.Normal(-1, 1), "jump_sd": priors.Gamma(4, 2)},
        ),
        (jv.DirichletSV(3, mean=jv.ConstantMean()), None),
    ],
    ids=["conjugate-jumps", "other-jumps", "dirichlet"],
)
def test_the_extensions_sweeps(model, changes):
    scores, moved = gibbs_scores(inference.Mixture(), model, changes)
    assert failures(scores) == {} and moved > 0.9
