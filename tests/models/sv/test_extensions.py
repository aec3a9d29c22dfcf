"""The SV extensions, against plain Monte Carlo, other filters, and SV itself."""

import functools

import brute
import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxvol as jv
from jaxvol.filters import Bootstrap, Twisted
from jaxvol.io.measures import measure_for
from jaxvol.io.panel import as_panel
from jaxvol.models.protocols import has_grid
from jaxvol.models.registry import STEMS

slow = functools.partial(pytest.param, marks=pytest.mark.slow)
T = jv.StudentT(6.0)
STATE = {"mu": -0.2, "phi": 0.8, "sigma": 0.5}
JUMPS = STATE | {"jump_rate": 0.15, "jump_mean": -1.5, "jump_sd": 1.2}
BENT = {"mu": -0.2, "shift": 0.5, "speed": 3.0, "threshold": 0.3, "sigma": 0.45}
TWO = {"phi": [0.95, 0.5], "sigma": [0.2, 0.5]}
CASES = {
    "jump-leverage": jv.JumpSV(**JUMPS, rho=-0.6),
    "volume-switching": jv.VolumeSV(
        jv.SwitchingSV(3, **STATE | {"mu": -1.0}, switch=[0.1, 0.05, 0.2, 0.1, 0.02, 0.3]), m0=2, m1=1.5, unit=1e9
    ),
    "arma-scales-leverage": jv.MultiScaleSV(**TWO, theta=[0.3, -0.4], partial=[0.1, 0.3], rho=[-0.3, -0.5]),
    "walk": jv.RandomWalkSV(sigma=0.4, rho=-0.5, errors=T),
    "walk-contemporaneous": jv.RandomWalkSV(sigma=0.4, rho=-0.5, leverage="contemporaneous"),
    "in-mean": jv.SV(**STATE, rho=-0.6, mean=jv.VolatilityInMean(jv.ConstantMean(0.1), premium=-0.4)),
    "jump-t-leverage": jv.JumpSV(**JUMPS, rho=-0.6, errors=T),
    "jump-contemporaneous": jv.JumpSV(**JUMPS, rho=-0.6, leverage="contemporaneous"),
    "switching-leverage": jv.SwitchingSV(**STATE, switch=[0.1, 0.3], rho=-0.6),
    "volume-t": jv.VolumeSV(jv.SV(**STATE, errors=T), m0=2, m1=1.5, unit=1e9),
    "dirichlet": jv.DirichletSV(4, **STATE).replace({"concentration": 2.0, "stick": [0.3, 0.8, 0.5]}),
    "smooth": jv.SmoothTransitionSV(low=0.9, high=0.3, **BENT, rho=-0.5),
    "smooth-delayed": jv.SmoothTransitionSV(delay=3, low=[0.8, 0.3], high=[0.4, -0.3], **BENT, errors=T),
    "scales-contemporaneous": jv.MultiScaleSV(**TWO, rho=[-0.3, -0.5], leverage="contemporaneous"),
    "arma": jv.MultiScaleSV(1, phi=0.7, partial=0.3, theta=[0.5, -0.3], sigma=0.4),
    "long-memory": jv.LongMemorySV(d=0.35, sigma=0.6, rho=-0.5),
}
EACH = [(pytest.param if place < 1 else slow)(name) for place, name in enumerate(CASES)]
SHORT = np.array([0.4, -2.6, np.nan, 1.1, -0.3, -1.7])
VOLUME = 1e9 * np.array([2, 7, 3, np.nan, 0, 5])


@pytest.mark.parametrize("name", EACH)
def test_against_monte_carlo_over_whole_paths(name):
    model, gap = CASES[name], np.full(3, np.nan)
    volume = VOLUME if model.side_columns else None
    with jax.enable_x64(True):
        weights, variances, regimes, jumps = brute.weighted_paths(
            model, np.r_[SHORT, gap], None if volume is None else np.r_[np.where(volume, volume, np.nan), gap]
        )
    result = jv.filter(model, SHORT, x=volume, particles=None if has_grid(model) else 32_768)
    # A particle result has an error of its own, of the same order.
    allowed = 4 if has_grid(model) else 10

    def agrees(found, values):
        mean, error = brute.average(weights, values)
        np.testing.assert_array_less(np.abs(found - mean), allowed * error + 1e-3 * np.abs(mean))

    assert abs(result.loglik - np.log(weights.mean())) < allowed * weights.std() / weights.mean() / brute.PATHS**0.5
    agrees(result.smoothed.to_numpy(), variances[:6])
    agrees(result.forecast(3)["variance"].to_numpy(), variances[6:])
    if regimes is not None:
        agrees(result.regimes().to_numpy().T, regimes[:6] == np.arange(regimes.max() + 1)[:, None, None])
    if jumps.any():
        table = result.jumps()
        agrees(table["probability"].to_numpy(), jumps[:6] != 0)
        agrees((table["probability"] * table["size"]).to_numpy(), jumps[:6])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_bootstrap_filter_agrees_on_a_long_series(name):
    model = CASES[name]
    drawn = jv.simulate(model, 200)
    loglik = functools.partial(jv.loglik, model, drawn.returns, x=drawn.volume)
    blind = np.array([loglik(method=Bootstrap(4096), seed=seed) for seed in range(16)])
    own = np.array([loglik()] if has_grid(model) else [loglik(method=Twisted(256), seed=seed) for seed in range(16)])
    assert abs(special.logsumexp(own, b=1 / len(own)) - special.logsumexp(blind, b=1 / 16)) < np.hypot(
        own.std(), blind.std()
    )
    assert blind.std() < 0.5 and own.std() < 0.5


@pytest.mark.parametrize(
    "model",
    [
        jv.JumpSV(**STATE, jump_rate=1e-12),
        jv.MultiScaleSV(1, **STATE),
        *map(
            slow,
            [
                jv.SwitchingSV(**STATE, gap=1e-9),
                jv.SmoothTransitionSV(mu=-0.2, low=0.8, high=0.8, sigma=0.5),
                jv.SmoothTransitionSV(2, 2, mu=-0.2, low=[0.8, 0], high=[0.8, 0], sigma=0.5),
                jv.MultiScaleSV(mu=-0.2, phi=[0.8, 0.8], sigma=[0.3, 0.4], theta=[0, 0]),
                jv.DirichletSV(3, **STATE).replace({"spread": [2, 2, 2]}),
            ],
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_limiting_case_is_sv(model, y):
    assert jv.loglik(model, y) == pytest.approx(
        float(jv.loglik(jv.SV(**STATE), y)), abs=1e-3 if has_grid(model) else 0.15
    )


@pytest.mark.slow
def test_the_other_limits(y):
    plain = jv.loglik(jv.SV(mu=0.0, phi=1 - 1e-9, sigma=0.2, initial=(0.0, 4.0)), y)
    assert jv.loglik(jv.RandomWalkSV(sigma=0.2), y) == pytest.approx(float(plain), abs=1e-3)
    white = jv.loglik(jv.SV(phi=0.0, sigma=0.5), y)
    assert jv.loglik(jv.LongMemorySV(d=1e-6, sigma=0.5), y) == pytest.approx(float(white), abs=0.15)
    counts = np.random.default_rng(0).poisson(40, 500)
    alone = (
        jv.loglik(jv.VolumeSV(jv.SV(**STATE), m0=40, m1=1e-12), y, x=counts) - stats.poisson.logpmf(counts, 40).sum()
    )
    assert alone == pytest.approx(float(jv.loglik(jv.SV(**STATE), y)), abs=1e-3)


@pytest.mark.parametrize("d", [0.05, 0.25, 0.45, 0.7, 0.95])
def test_long_memory_has_the_fractional_weights(d, x64):
    exact = special.binom(np.arange(5001) + d - 1, np.arange(5001))
    error = np.abs(jv.LongMemorySV(d=d).response(5000) / exact - 1).max()
    print(f"d={d}: {error:.2%}")
    assert error < 0.02


def test_a_jump_plus_a_t_error_has_the_right_density(x64):
    law = jax.tree.map(jax.numpy.asarray, jv.JumpSV(**JUMPS, errors=jv.StudentT(5.0))).observation(jax.numpy.zeros(()))
    error = stats.t(5, scale=0.6**0.5)
    for value in (-12.0, -4.0, -1.0, 0.5, 3.0):
        jumped = integrate.quad(lambda size, at=value: error.pdf(at - size) * stats.norm.pdf(size, -1.5, 1.2), -15, 12)[
            0
        ]
        assert np.exp(law.log_prob(value)) == pytest.approx(
            0.85 * error.pdf(value) + 0.15 * jumped, rel=0.01 if abs(value) < 5 else 0.15
        )


def test_the_random_walks_qml_is_the_diffuse_local_level_models(y):
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    peer = UnobservedComponents(np.log(y**2), "llevel", use_exact_diffuse=True)
    variance = peer.fit_constrained({"sigma2.irregular": np.pi**2 / 2}, disp=False).params[1]
    fit = jv.fit(jv.RandomWalkSV(), y, method="qml")
    assert abs(fit.params["sigma"] - variance**0.5) < 0.05 * fit.stderr["sigma"]


@pytest.mark.slow
def test_the_twisted_gradient_is_the_score(y, x64):
    exact = jax.grad(lambda model: jv.loglik(model, y))(jv.SV(mu=-0.5, phi=0.9, sigma=0.3, rho=-0.4)).to_vector()
    model = jv.MultiScaleSV(1, mu=-0.5, phi=0.9, sigma=0.3, rho=-0.4)
    score = jax.jit(jax.grad(lambda model, seed: jv.loglik(model, y, method=Twisted(256), seed=seed)))
    drawn = np.array([score(model, jax.numpy.uint32(seed)).to_vector() for seed in range(25)])
    np.testing.assert_array_less(np.abs(drawn.mean(axis=0) - exact), 4 * drawn.std(axis=0) / 5)


def test_a_zero_volume_is_judged_by_the_volumes_before_it():
    volumes, panel = np.array([0, 30, 0, 5e3, 6e3, 0]), as_panel(SHORT)
    whole = measure_for("volume", volumes, panel)
    np.testing.assert_array_equal(whole.ravel(), [0, 30, 0, 5e3, 6e3, np.nan])
    np.testing.assert_array_equal(measure_for("volume", volumes[5:], as_panel(SHORT[5:]), whole[:, :5]), whole)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jv.MultiScaleSV(phi=[0.5, 0.9]), r"phi\[2\] must lie"),
        (lambda: jv.MultiScaleSV(rho=[-0.8, -0.8]), r"rho\[2\] must lie"),
        (lambda: jv.MultiScaleSV(3, sigma=[0.1, 0.2]), "needs 3"),
        (lambda: jv.MultiScaleSV(errors=T, leverage="lagged"), "only with normal"),
        (lambda: jv.SwitchingSV(3, switch=[0.6, 0.6, 0.1, 0.1, 0.1, 0.1]), r"switch\[2\] must lie"),
        (lambda: jv.SwitchingSV(1), "regimes must"),
        (lambda: jv.SmoothTransitionSV(3), "order can be at most 2"),
        (lambda: jv.JumpSV(errors=jv.GED()), "normal or t"),
        (lambda: jv.VolumeSV(jv.GARCH()), "VolumeSV takes"),
        (lambda: jv.fit("sv-dirichlet", SHORT), "no likelihood to maximise"),
        (lambda: jv.filter("sv-volume", SHORT), "needs the trading volume"),
        (lambda: jv.filter("sv-volume", SHORT, x=-VOLUME), "negative volume at row 0"),
        (lambda: jv.filter("sv-volume", SHORT, x=VOLUME[1:]), "must have 6 rows"),
        (lambda: jv.compare([jv.filter("sv", SHORT), jv.filter("sv-volume", SHORT, x=[30] * 6)]), "covers the volume"),
        (lambda: jv.models.named("garch-leverage"), "does not take -leverage"),
        (lambda: jv.sample("sv-multiscale", SHORT, prior={"phi[1]": jv.priors.Uniform(0.9, 1)}), "cannot narrow"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((jv.ModelError, jv.DataError), match=message):
        build()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxvol.ConvergenceWarning")  # the series and the chains are kept short
@pytest.mark.parametrize("name", [name for name in STEMS if name.startswith("sv-")])
def test_every_verb(name, sp500, tmp_path):
    model, y = jv.models.named(name), sp500.iloc[500:1000]
    x = jv.datasets.sp500().volume.to_numpy()[-1000:-500] if model.side_columns else None
    posterior = jv.sample(model, y, x=x, draws=100, chains=2, dtype="float32")
    posterior.save(tmp_path / "posterior")
    ahead = posterior.forecast(2)["variance"]
    np.testing.assert_array_equal(jv.load(tmp_path / "posterior").forecast(2)["variance"], ahead)
    assert np.isfinite(jv.compare([posterior])[["dic", "log_evidence"]]).all(axis=None)
    if not model.unidentified():
        fit = jv.fit(model, y, x=x)
        assert fit.loglik > jv.filter(posterior.model, y, x=x).loglik - 0.5
        np.testing.assert_allclose(fit.forecast(2)["variance"], ahead, rtol=0.3)
    study = jv.backtest(model, y, x=x, window=498, steps=2, refit_every=2, ess=50, risk=0.05).forecasts
    assert set(study["status"]) == {"ok"} and study["VaR_5%"].min() > 0
    np.testing.assert_allclose(
        study["variance"].iloc[-1], posterior.volatility("predicted")["variance"].iloc[-1], rtol=0.3
    )
