"""The GARCH family beside the package arch, which is given the same presample value."""

import warnings

import numpy as np
import pytest
from arch import univariate as peer

import jaxvol as jv

LAWS = {jv.Normal: peer.Normal, jv.StudentT: peer.StudentsT, jv.SkewT: peer.SkewStudent, jv.GED: peer.GeneralizedError}
PROCESSES = {
    jv.ARCH: lambda p, q: peer.ARCH(p),
    jv.GARCH: lambda p, q: peer.GARCH(p, 0, q),
    jv.EWMA: lambda p, q: peer.EWMAVariance(None),
    jv.GJR: lambda p, q: peer.GARCH(p, p, q),
    jv.TGARCH: lambda p, q: peer.GARCH(p, p, q, power=1.0),
    jv.EGARCH: lambda p, q: peer.EGARCH(p, p, q),
    jv.APARCH: lambda p, q: peer.APARCH(p, p, q),
    jv.FIGARCH: lambda p, q: peer.FIGARCH(),
}
QUICK = [
    jv.ARCH(alpha=[0.2, 0.1, 0.15], errors=jv.GED(1.3)),
    jv.EWMA(0.9),
    jv.GJR(alpha=[0.02, 0.05], gamma=[0.2, -0.03], beta=[0.5, 0.3], errors=jv.StudentT(6.0)),
    jv.TGARCH(alpha=[0.02, 0.05], gamma=[0.2, -0.03], beta=0.8, errors=jv.SkewT(9.0, -0.3)),
    jv.EGARCH(omega=-0.05, alpha=[0.2, -0.05], gamma=[-0.15, 0.02], beta=[0.6, 0.3]),
    jv.APARCH(delta=1.3, gamma=0.6),
    jv.FIGARCH(),
]


def peers_order(model):
    swapped = {"d": "phi", "phi": "d"}
    return [model.names.index(swapped.get(name, name)) for name in model.names]


def counterpart(model, y):
    p, q = (sum(name.startswith(kind) for name in model.names) for kind in ("alpha", "beta"))
    return peer.ZeroMean(
        y, volatility=PROCESSES[type(model)](p, q), distribution=LAWS[type(model.errors)](seed=0), rescale=False
    )


def peers_fit(model, y, **options):
    with warnings.catch_warnings(action="ignore"):
        fit = counterpart(model, y).fit(backcast=np.mean(y**2), disp="off", show_warning=False, **options)
    return fit.params.to_numpy()[peers_order(model)], fit.loglikelihood


@pytest.mark.parametrize("model", QUICK, ids=lambda model: type(model).__name__)
def test_likelihood_and_forecasts(model, y):
    other, values = counterpart(model, y), np.array(list(model.params.values()))[peers_order(model)]
    process, law, y = other.volatility, other.distribution, y.copy()
    own, tails = np.split(values, [process.num_params])
    start, bounds = process.backcast_transform(np.mean(y**2)), process.variance_bounds(y)
    variance, result = process.compute_variance(own, y, np.empty(500), start, bounds), jv.filter(model, y)
    np.testing.assert_allclose(result.predicted, variance, rtol=1e-5)
    assert result.loglik == pytest.approx(law.loglikelihood(tails, y, variance), abs=1e-5)

    found = result.forecast(10)["variance"]
    if isinstance(model, jv.TGARCH | jv.EGARCH | jv.APARCH):
        paths = process.forecast(
            own, y, start, bounds, 499, 10, "simulation", 100_000, law.simulate(tails)
        ).forecast_paths[0]
        error = paths.std(axis=0) * (1e-5 + isinstance(model, jv.APARCH) / 32_768) ** 0.5
        assert np.all(np.abs(found - paths.mean(axis=0)) < 4 * error + 1e-6)
    else:
        np.testing.assert_allclose(found, process.forecast(own, y, start, bounds, 499, 10).forecasts[0], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["arch-t", "ewma-t", "gjr-skewt", "tgarch-ged", "egarch-t", "aparch", "figarch-t"])
def test_estimates(name, sp500):
    y = sp500.to_numpy()
    fit, (values, loglik) = jv.fit(name, y), peers_fit(jv.models.named(name), y, tol=1e-10)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    assert not np.any(np.abs(fit.params - values) > 0.05 * fit.stderr)


def is_allowed(model, values):
    """arch also lets EGARCH's alpha be negative, APARCH's delta be tiny, and a persistence reach or pass 1."""
    try:
        given = model.replace(dict(zip(model.names, values, strict=True))).params
    except jv.ModelError:
        return False
    return given.get("alpha[1]", 0) >= 0 and given.get("delta", 1) >= 0.3


@pytest.mark.slow
@pytest.mark.parametrize("name", [family.__name__.lower() + ending for family in PROCESSES for ending in ("", "-t")])
def test_no_real_window_is_fitted_worse(name, reference):
    stocks = jv.read(reference / "data/dj30_prices.csv").returns.dropna(axis=1).to_numpy()
    firsts = np.linspace(0, len(stocks) - 500, 200).astype(int)
    windows = np.array([stocks[first : first + 500, number % stocks.shape[1]] for number, first in enumerate(firsts)])
    model = jv.models.named(name)
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):
        fit = jv.fit(model, windows.T, zeros="keep")
    theirs = [peers_fit(model, window) for window in windows]
    gaps = np.array(
        [own - loglik for own, (values, loglik) in zip(fit.loglik, theirs, strict=True) if is_allowed(model, values)]
    )
    print(f"{name}: {len(gaps)} compared, worst {gaps.min():.2g}, {np.sum(gaps > 1e-3)} better")
    assert len(gaps) >= 100 and gaps.min() > -1e-3 and fit.converged.mean() >= 0.95
