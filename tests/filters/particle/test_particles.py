"""Particle filters against exact answers. Tolerances come from the spread of independent replicates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from custom import Linear, Switching
from scipy import stats

import jaxvol as jv
from jaxvol.filters import Auxiliary, Bootstrap, Grid, Guided, MixtureKalman, grid_quantiles, resample
from jaxvol.filters.particle.summaries import marginals

pytestmark = pytest.mark.usefixtures("x64")
slow = functools.partial(pytest.param, marks=pytest.mark.slow)

SCHEMES = ["systematic", "stratified", "multinomial", "residual"]
FILTERS = {
    "bootstrap": Bootstrap(),
    "auxiliary": Auxiliary(),
    "thesis": Auxiliary(100, 300),
    "guided": Guided(),
    "mixture-kalman": MixtureKalman(),
}
SV = jv.SV(mu=-0.5, phi=0.9, sigma=0.4)
LEVELS = np.array([0.05, 0.5, 0.95])


@pytest.fixture(scope="module")
def short(y):
    values = y[:40].copy()
    values[[0, 7, 20, 21]] = np.nan
    return values


def replicates(function, count):
    keys = jax.random.split(jax.random.key(0), count)
    return jax.device_get(jax.jit(lambda keys: jax.lax.map(function, keys))(keys))


def assert_centred(draws, truth, limit=4.5):
    error = draws.std(axis=0, ddof=1) / np.sqrt(len(draws))
    assert np.all(np.abs(draws.mean(axis=0) - truth) <= limit * error + 1e-10)


def exact_linear(y):
    found = Linear().kalman(y)
    laws = {kind: getattr(found, kind) for kind in ("predicted", "filtered", "smoothed")}
    truth = {"loglik": found.loglik}
    for kind, (mean, covariance) in laws.items():
        sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2))
        quantiles = mean[..., None] + sd[..., None] * stats.norm.ppf(LEVELS)
        truth |= {f"{kind} mean": mean, f"{kind} sd": sd, f"{kind} quantiles": quantiles}
    return truth


def exact_sv(model, y):
    found = jax.jit(Grid(128, spacing=0.6).smooth)(model, y)
    truth = {"loglik": found.loglik}
    for kind in ("predicted", "filtered", "smoothed"):
        weights = getattr(found, kind)
        mean = np.sum(weights * found.nodes, axis=1)
        truth |= {
            f"{kind} mean": mean,
            f"{kind} sd": np.sqrt(np.sum(weights * (found.nodes - mean[:, None]) ** 2, axis=1)),
            f"{kind} quantiles": grid_quantiles(found.nodes, weights, LEVELS),
            f"{kind} variance": np.sum(weights * np.exp(found.nodes), axis=1),
        }
    return truth


def errors(method, model, y, truth, count=48):
    """The root mean squared error of everything that the smoother returns."""

    def run(key):
        result = method.smooth(model, y, key)
        found = {"loglik": result.loglik}
        for kind in ("predicted", "filtered", "smoothed"):
            summary = getattr(result, kind)
            found |= {f"{kind} {name}": value for name, value in summary.state._asdict().items()}
            found[f"{kind} variance"] = summary.variance.mean
        return {name: found[name] for name in truth}

    return {name: np.sqrt(np.mean((rows - truth[name]) ** 2)) for name, rows in replicates(run, count).items()}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "name"),
    [(case, name) for case in ("linear", "sv") for name in FILTERS]
    + [("sv-t-leverage", "guided"), ("sv-contemporaneous", "auxiliary"), ("sv-contemporaneous", "guided")],
)
def test_errors_shrink_at_the_monte_carlo_rate(short, case, name):
    """Sixteen times the particles must quarter every error. A bias would stop that."""
    model = Linear() if case == "linear" else jv.models.named(case).replace(SV.params)
    model = model.replace({"rho": -0.6}) if "rho" in model.names else model
    truth = exact_linear(short) if case == "linear" else exact_sv(model, short)
    few, many = (errors(FILTERS[name].with_particles(count), model, short, truth) for count in (256, 4096))
    for quantity in truth:
        if (case, name) == ("linear", "mixture-kalman") and not ("smoothed" in quantity or "quantiles" in quantity):
            assert many[quantity] < 1e-10, quantity
        else:
            # A ratio of two errors, each from 48 replicates, is itself uncertain by 15%.
            assert 4 / 1.6 < few[quantity] / many[quantity] < 4 * 1.6, quantity


@pytest.mark.parametrize(
    "method",
    [
        Bootstrap(16),
        Auxiliary(16, 40),
        slow(Auxiliary(16, 40, resampling="residual")),
        Guided(16, resampling="stratified"),
        slow(Auxiliary(16)),
        *(slow(Bootstrap(15, resampling=scheme, threshold=1.0)) for scheme in SCHEMES),
    ],
    ids=lambda method: f"{type(method).__name__}-{method.size}-{method.resampling}",
)
def test_the_likelihood_is_unbiased_though_its_logarithm_is_not(short, method):
    gaps = replicates(lambda key: method.loglik(Linear(), short, key), 8000) - float(Linear().kalman(short).loglik)
    assert_centred(np.exp(gaps), 1.0)
    assert gaps.mean() < -6 * gaps.std() / np.sqrt(len(gaps))


@pytest.mark.parametrize("name", [name if name == "mixture-kalman" else slow(name) for name in FILTERS])
def test_the_likelihood_of_sv_is_unbiased(short, name):
    method, truth = FILTERS[name].with_particles(16), float(jax.jit(Grid().loglik)(SV, short))
    assert_centred(np.exp(replicates(lambda key: method.loglik(SV, short, key), 2000) - truth), 1.0)


@pytest.mark.parametrize(
    "method", [Bootstrap(2048), slow(Guided(2048)), slow(Auxiliary(2048))], ids=lambda m: type(m).__name__
)
def test_a_mixed_discrete_state_matches_quadrature(short, method):
    def run(key):
        result = method.smooth(Switching(), short, key, levels=())
        return jnp.exp(result.loglik - loglik), result.filtered.state.mean[0], result.smoothed.state.mean[0]

    loglik, filtered, smoothed, _ = Switching().quadrature(short)
    for draws, truth in zip(replicates(run, 64), (1.0, filtered, smoothed), strict=True):
        assert_centred(draws, truth)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["linear", "leverage", "switching"])
def test_the_gradient_estimates_the_score(short, case):
    model, exact = {
        "linear": (Linear(), lambda model: model.kalman(short).loglik),
        "leverage": (jv.SV(**SV.params, rho=-0.5, nu=7, mean=jv.ConstantMean()), lambda m: Grid().loglik(m, short)),
        "switching": (Switching(), lambda model: model.quadrature(short)[0]),
    }[case]
    vector, exact = np.asarray(model.to_vector()), exact if case == "switching" else jax.jit(exact)
    steps = 1e-5 * np.eye(len(vector))
    score = [(exact(model.from_vector(vector + s)) - exact(model.from_vector(vector - s))) / 2e-5 for s in steps]
    draws = replicates(lambda key: jax.grad(Bootstrap(2048).loglik)(model, short, key).to_vector(), 48)
    assert_centred(draws, score)
    # Usable: its noise is well below the spread of the score over data sets, which is several units here.
    assert draws.std(axis=0).max() < 1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_offspring_are_proportional_to_weight(scheme):
    weights = np.array([0.0, 3.0, 0.2, 0.0, 1.1, 5.7, 0.0])
    counts = replicates(lambda key: jnp.bincount(resample(key, jnp.asarray(weights), 12, scheme), length=7), 4000)
    assert np.all(counts.sum(axis=1) == 12)
    assert_centred(counts, 1.2 * weights)
    reach = {"systematic": 1, "stratified": 2, "residual": 3, "multinomial": 12}[scheme]
    assert np.abs(counts - 1.2 * weights).max() < reach


def test_quantiles_match_a_sort_even_with_heavy_tails():
    rng = np.random.default_rng(0)
    values, weights = np.c_[rng.normal(1e3, 1e-2, 20_000), rng.standard_t(1.5, 20_000)], rng.dirichlet(np.ones(20_000))
    found = jax.jit(marginals)(values, weights, LEVELS).quantiles
    for column, points in zip(values.T, np.asarray(found), strict=True):
        np.testing.assert_allclose(weights @ (column[:, None] <= points), LEVELS, atol=1e-3)


def test_batches_padding_and_float32(short):
    method, key = Bootstrap(64), jax.random.key(3)
    many = jax.tree.map(lambda *leaves: np.stack(leaves), SV, SV.replace({"phi": 0.5}))
    batch = jax.vmap(method.terms, (0, None, None))(many, np.r_[short, np.nan, np.nan], key)
    np.testing.assert_allclose(batch[0], np.r_[method.terms(SV, short, key), 0, 0], atol=1e-10)
    assert batch[0, 7] == 0 and abs(batch[0].sum() - batch[1].sum()) > 0.01
    assert method.loglik(SV, short.astype(np.float32), key).dtype == np.float32


def test_memory_grows_with_time_only_for_a_history():
    def megabytes(history):
        run = jax.jit(lambda y: Bootstrap(5000).filter(SV, y, levels=(), history=history))
        sizes = run.lower(np.ones(2000)).compile().memory_analysis()
        return (sizes.temp_size_in_bytes + sizes.output_size_in_bytes) / 1e6

    assert megabytes(False) < 3 and megabytes(True) > 160
