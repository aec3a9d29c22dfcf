"""Geweke's test of each multivariate kernel, on independent replicates, as in `joint.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from joint import changes
from scipy.stats import norm

import jaxvol as jv
from jaxvol import priors
from jaxvol.core.arrays import prepend, take
from jaxvol.core.matrices import normalised
from jaxvol.inference.mcmc.adaptation import Tuned, schedule
from jaxvol.inference.multivariate.kernel import ChainState
from jaxvol.inference.multivariate.samplers import kernel_for
from jaxvol.inference.multivariate.space import BlockSpace
from jaxvol.inference.multivariate.target import JointTarget

LENGTH, REPLICATES, STEPS = 6, 6000, 5
NORMAL, DECAY, SIZE = priors.Normal(0.2, 0.7), priors.Beta(6, 2), priors.Gamma(4, 7)
PRIORS = dict.fromkeys(("const", "loadings", "mu", "factor_mu", "coef"), NORMAL)
PRIORS |= dict.fromkeys(("phi", "factor_phi", "loading_phi", "coef_phi", "wishart_d", "d", "stay"), DECAY)
PRIORS |= dict.fromkeys(("sigma", "factor_sigma", "loading_sigma", "coef_sigma", "level", "innovations"), SIZE)
PRIORS |= {"jump_rate": priors.Beta(3, 8), "jump_sd": priors.Gamma(8, 4), "gaps": priors.Gamma(6, 4)}
PRIORS |= dict.fromkeys(("nu", "wishart_nu"), priors.Uniform(6, 20)) | {"cross": priors.Normal(0, 1e-3)}
PRIORS |= dict.fromkeys(("correlation", "factor_correlation", "shock_correlation"), priors.LKJ(3))
CONST = jv.ConstantMean()
CASES = {
    "factor": (jv.FactorSV(2, mean=CONST), {}),
    "horseshoe": (jv.FactorSV(2, identification="lower", idiosyncratic="constant"), {"loadings": priors.Horseshoe()}),
    "tails-jumps-unit": (jv.FactorSV(2, errors=jv.StudentT(), jumps=True, identification="unit-lower"), {}),
    "correlated": (jv.FactorSV(2, dynamics="correlated", identification="lower"), {}),
    "moving": (jv.FactorSV(2, time_varying=True, identification="lower", mean=CONST), {}),
    "switching": (jv.FactorSV(2, dynamics="switching", regimes=3, identification="unit-band", time_varying=True), {}),
    "wishart-factors": (jv.FactorSV(2, dynamics="wishart", mean=CONST), {}),
    "cholesky": (jv.CholeskySV(mean=CONST), {}),
    "cholesky-constant": (jv.CholeskySV(time_varying=False, mean=CONST), {}),
    "constant-correlation": (jv.CorrelatedSV(correlated_shocks=True), {}),
    "common-factor": (jv.CommonFactorSV(2, random_walk=True), {}),
    "wishart": (jv.WishartSV(), {}),
    "wishart-ar": (jv.WishartAR("precision", degrees=8), {}),
}


def correlations(rng, concentration, size):
    normal = rng.normal(size=(REPLICATES, size, round(2 * concentration) + size - 1))
    return normalised(normal @ normal.mT)


def draw_prior(space, rng):
    """The parameter vectors, and any horseshoe's variances."""
    columns, shrinkage = [], None
    for name, block, listed in space.parts():
        prior, shape = space.priors[name], (REPLICATES, *listed.shape)
        if isinstance(prior, priors.Horseshoe):
            shrinkage = rng.standard_cauchy(shape) ** 2, rng.standard_cauchy((REPLICATES, shape[2])) ** 2
            values = rng.normal(size=shape) * np.sqrt(shrinkage[0] * shrinkage[1][:, None])
        elif block.form == "entries":
            values = prior.draw(rng, np.prod(shape)).reshape(shape)
        elif block.form == "correlation":
            values = correlations(rng, prior.concentration, shape[1])
        else:
            sizes = prior.draw(rng, REPLICATES * shape[1]).reshape(shape[:2]) ** 0.5
            values = correlations(rng, 1, shape[1]) * sizes[:, None] * sizes[..., None]
        columns.append(values[:, listed])
    return np.hstack(columns), shrinkage


def coordinates(model, states):
    """The path, with time first, that the kernel holds for these states."""
    if isinstance(model, jv.WishartSV):
        values, axes = jnp.linalg.eigh(states)
        return ((axes * jnp.log(values)[:, None]) @ axes.mT).reshape(LENGTH, -1) @ model.basis.T
    if isinstance(model, jv.WishartAR):
        return jnp.linalg.solve(jnp.linalg.cholesky(model.innovations), states).reshape(LENGTH, -1)
    if isinstance(model, jv.CorrelatedSV | jv.CommonFactorSV):
        return jnp.linalg.solve(jnp.linalg.cholesky(model.innovations), states.T).T
    wishart = getattr(model, "dynamics", None) == "wishart"
    return states._replace(common=coordinates(model.wishart, states.common)) if wishart else states


def features(space, chain, states, y):
    model, vector = chain.model, space.vector(chain.model)
    found = dict(zip(space.labels("abc"), vector, strict=True))
    found["fit"] = model.log_probs(states, y - model.centre).sum()
    for number, leaf in enumerate(jax.tree.leaves(chain.path)):
        # The last row of a Cholesky or triangular block is never held still.
        row = leaf[-1].reshape(-1, LENGTH)[0].astype(float)
        found |= {f"{number} first": row[0], f"{number} gap": row[3], f"{number} last": row[-1]}
        rough, level = jnp.log(jnp.sum(jnp.diff(row) ** 2) + 0.1), row.mean()
        for name in space.free:
            own = jnp.tanh(jnp.sum(jnp.atleast_1d(model.value(name))[-1]) / (1 + 9 * name.endswith("nu")))
            found |= {f"{number} {name} rough": own * rough, f"{number} {name} level": own * jnp.tanh(level)}
    return {name: jnp.arcsinh(value) for name, value in found.items()}


def z_scores(model, prior, kernel=None):
    model, kernel = model.sized(3), kernel or kernel_for(model)
    space = BlockSpace.of(model, (), 1.0).with_priors({name: (PRIORS | prior)[name] for name in model.blocks()})
    seen = np.ones((LENGTH, 3), bool)
    seen[3], seen[1, 0] = False, not model.takes_gaps
    vectors, shrinkage = draw_prior(space, np.random.default_rng(0))

    def replicate(item):
        model, shrinkage, (first_key, path_key, run_key) = item
        first, keys = model.initial(first_key), jax.random.split(path_key, LENGTH - 1)
        states = prepend(first, jax.lax.scan(lambda own, key: (model.advance(key, own, None),) * 2, first, keys)[1])
        extra = kernel.init_near(first_key, model, JointTarget(space, jnp.ones((LENGTH, 3)))).extra
        tuned = getattr(extra, "tuned", extra)
        if isinstance(tuned, Tuned):
            tuned = tuned._replace(step_size=jnp.array(0.1), covariance=10 * tuned.covariance)
        extra = extra._replace(shrinkage=shrinkage, tuned=tuned) if hasattr(extra, "tuned") else tuned
        path = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), coordinates(model, states))

        def alternate(chain, key):
            (data_key, step_key), model, states = jax.random.split(key), chain.model, kernel.states(chain)
            y = jax.vmap(lambda own, key: model.law(own).sample(key))(states, jax.random.split(data_key, LENGTH))
            y = jnp.where(seen, y + model.centre, jnp.nan)
            moved = kernel.step(step_key, chain, JointTarget(space, y, model.takes_gaps), take(schedule(0, 1), 0))[0]
            return moved, (features(space, chain, states, y), features(space, moved, kernel.states(moved), y))

        before, after = jax.lax.scan(alternate, ChainState(model, path, extra), jax.random.split(run_key, STEPS))[1]
        return {name: (before[name][0], after[name][-1]) for name in before}

    items = space.models(vectors), shrinkage, jax.random.split(jax.random.key(0), (REPLICATES, 3))
    return changes(jax.device_get(jax.jit(lambda items: jax.lax.map(replicate, items))(items)))


def misses(scores):
    """At a false alarm rate of 1 in 1,000 for the whole case."""
    return {name: round(score, 1) for name, score in scores.items() if not abs(score) < norm.isf(5e-4 / len(scores))}


@pytest.mark.parametrize("case", [pytest.param(name, marks=[pytest.mark.slow] * (name != "factor")) for name in CASES])
def test_a_sweep_leaves_the_joint_law_alone(case, x64):
    assert misses(z_scores(*CASES[case])) == {}


@pytest.mark.slow
def test_the_check_sees_a_slightly_wrong_prior(x64):
    class Wrong(type(kernel_for(jv.CholeskySV()))):
        def step(self, key, chain, target, phase):
            space = target.space.with_priors(target.space.priors | {"sigma": priors.Gamma(4.5, 7)})
            return super().step(key, chain, JointTarget(space, target.y, False), phase)

    assert misses(z_scores(jv.CholeskySV(time_varying=False), {}, Wrong()))
