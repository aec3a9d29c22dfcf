"""Geweke's joint-distribution test, on independent replicates.

Each replicate draws parameters, a path and returns from the model, and then alternates the kernel with fresh returns.
An exact kernel leaves that joint law alone, so every statistic's change has mean zero. Replicates are independent,
which makes the standard errors exact however slowly the kernel mixes. The simulator here is not the package's.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxvol.inference import GibbsPosition, Space
from jaxvol.inference.prior_draws import draw_prior

LENGTH = 7
SEEN = np.arange(LENGTH) != 3
REGRESSOR = np.linspace(-1.0, 2.0, LENGTH)


def first_law(model):
    if model.start is None:
        return model.mu, model.sigma / jnp.sqrt(1 - model.phi**2)
    level, variance = model.start
    return model.mu + model.phi * (level - model.mu), jnp.sqrt(model.phi**2 * variance + model.sigma**2)


def innovations(model, path):
    """Standard normal under the model, the first included."""
    centre, spread = first_law(model)
    return jnp.append(
        (path[0] - centre) / spread, (path[1:] - model.mu - model.phi * (path[:-1] - model.mu)) / model.sigma
    )


def path_of(model, noise):
    centre, spread = first_law(model)
    path = [centre + spread * noise[0]]
    for innovation in noise[1:]:
        path.append(model.mu + model.phi * (path[-1] - model.mu) + model.sigma * innovation)
    return jnp.stack(path)


def draw_position(key, model, with_precisions):
    path_key, gamma_key = jax.random.split(key)
    path, precisions = path_of(model, jax.random.normal(path_key, (LENGTH,))), None
    if with_precisions and "nu" in model.names:
        # The kernels give a missing day's spare precision the law that it would have after a zero error.
        nu = model.params["nu"]
        precisions = jax.random.gamma(gamma_key, (nu + ~SEEN) / 2) / ((nu - 2) / 2)
    if "concentration" in model.names:
        log_weights, variances = model.errors.components()
        precisions = (
            1 / variances[jax.random.categorical(gamma_key, log_weights - ~SEEN[:, None] * jnp.log(variances) / 2)]
        )
    return GibbsPosition(model, path, precisions)


def mean_of(model):
    return model.params.get("const", 0) + model.params.get("coef[1]", 0) * REGRESSOR


def draw_returns(key, position):
    model, path, precisions = position
    partners, correlations = innovations(model, path), jnp.full(LENGTH, model.params.get("rho", 0.0))
    if model.leverage == "lagged":
        partners, correlations = jnp.roll(partners, -1), correlations.at[-1].set(0)
    else:
        correlations = correlations.at[0].multiply(model.sigma / first_law(model)[1])
    normal_key, gamma_key = jax.random.split(key)
    normal = correlations * partners + jnp.sqrt(1 - correlations**2) * jax.random.normal(normal_key, (LENGTH,))
    if precisions is None and "nu" in model.names:
        precisions = jax.random.gamma(gamma_key, model.params["nu"] / 2, (LENGTH,)) / (model.params["nu"] / 2 - 1)
    errors = normal if precisions is None else normal / jnp.sqrt(precisions)
    y = jnp.where(SEEN, mean_of(model) + jnp.exp(path / 2) * errors, jnp.nan)
    if "jump_rate" in model.names:
        chance_key, size_key = jax.random.split(jax.random.fold_in(key, 2))
        sizes = model.jump_mean + model.jump_sd * jax.random.normal(size_key, (LENGTH,))
        y += jax.random.bernoulli(chance_key, model.jump_rate, (LENGTH,)) * sizes
    return jnp.stack([y, REGRESSOR], axis=1) if "coef[1]" in model.names else y


def features(position, y):
    """Parameters, states, innovations, errors and their products, by name."""
    model, path, precisions = position
    noise = innovations(model, path)
    errors = jnp.nan_to_num(((y if y.ndim == 1 else y[:, 0]) - mean_of(model)) * jnp.exp(-path / 2))
    found = dict(model.params)
    for name, series in {"h": path, "n": noise, "|e|": jnp.abs(errors), "precision": precisions}.items():
        if series is not None:
            found |= {f"{name}[{time}]": series[time] for time in (0, 2, 3, LENGTH - 1) if name != "|e|" or SEEN[time]}
    found |= {"sum n^2": jnp.sum(noise**2), "sum |e|": jnp.abs(errors).sum(), "e.n": errors @ noise}
    return found | {"e.next n": errors[:-1] @ noise[1:], "n.next n": noise[:-1] @ noise[1:]}


def z_scores(step, model, prior, *, replicates, steps, fixed=None, precisions=True):
    """The Z of the change in each feature's location and scale, and the share of replicates whose `h` moved.

    `step(key, position, y)` is the kernel, and `precisions` says whether it samples those of t errors. Features are
    squashed first, so that heavy tails cannot hide a change.
    """
    vectors = draw_prior(Space.for_sampling(model, prior, fixed), np.random.default_rng(0), replicates)

    def replicate(item):
        vector, key = item

        def alternate(position, key):
            data_key, step_key = jax.random.split(key)
            y = draw_returns(data_key, position)
            moved = step(step_key, position, y)
            return moved, (features(position, y), features(moved, y))

        start_key, run_key = jax.random.split(key)
        start = draw_position(start_key, model.from_vector(vector), precisions)
        before, after = jax.lax.scan(alternate, start, jax.random.split(run_key, steps))[1]
        return {name: (before[name][0], after[name][-1]) for name in before if name not in (fixed or {})}

    keys = jax.random.split(jax.random.key(0), replicates)
    ends = jax.device_get(jax.jit(lambda items: jax.lax.map(replicate, items, batch_size=500))((vectors, keys)))
    return changes(ends), np.mean(ends["h[2]"][0] != ends["h[2]"][1])


def changes(ends):
    """From each feature's values before and after, the Z of the change in its location and in its scale."""
    scores = {}
    for name, (before, after) in ends.items():
        before, after = (np.tanh((one - np.median(before)) / (2 * before.std())) for one in (before, after))
        for kind, change in (("location", after - before), ("scale", after**2 - before**2)):
            # A feature that never moves scores NaN, which fails.
            scores[f"{name} {kind}"] = change.mean() / change.std() * np.sqrt(len(change)) if change.any() else np.nan
    return scores
