"""Panels with too many assets for the written-out linear algebra."""

import warnings

import jax
import numpy as np
import pytest
from lowering import exported, faults
from panels import MODELS, dated, with_gaps
from scipy import stats

import jaxvol as jv
from jaxvol.core.loops import accelerator_forms
from jaxvol.core.matrices import SMALL
from jaxvol.core.precision import precision
from jaxvol.verbs.multivariate.methods import methods_for

pytestmark = pytest.mark.slow
SIZE = SMALL + 1


@pytest.fixture(scope="module")
def data():
    drawn = jv.simulate(jv.BEKK("scalar", assets=SIZE, a=0.25, b=0.96), 1000)
    return dated(np.asarray(drawn.returns), list("abcdefghij")[:SIZE])


@pytest.mark.parametrize("name", ["dcc", "bekk", "ogarch", "uhlig", "correlated-sv", "cholesky-sv", "wishart-sv"])
def test_estimates_and_risk(name, data):
    model, y = MODELS[name], with_gaps(MODELS[name], data)
    with warnings.catch_warnings(action="ignore", category=jv.ConvergenceWarning):  # the runs are tiny on purpose
        fitted = bool(methods_for("fit", model))
        result = jv.fit(model, y) if fitted else jv.sample(model, y[-200:], chains=2, draws=30, warmup=30, thin=1)
    assert result.summary()["stderr" if fitted else "sd"].gt(0).any()
    risk = result.forecast(3, weights="equal", risk=0.05).loc[3]
    assert 1.2 < risk["VaR_5%"] / risk["volatility"] < 1.8 and risk["VaR_5%"] < risk["sum_VaR_5%"] < risk["sum_ES_5%"]
    if name in ("dcc", "bekk", "ogarch"):
        law = stats.multivariate_normal(cov=result.covariance("predicted")[-1])
        assert result.log_scores().iloc[-1] == pytest.approx(law.logpdf(y.iloc[-1]))


def test_a_variance_that_stands_still_leaves_the_other_standard_errors():
    y = dated(np.asarray(jv.simulate(jv.DCC(assets=SIZE, a=0.05, b=0.9), 200).returns), range(SIZE))
    fit = jv.fit("correlated-sv", with_gaps(jv.CorrelatedSV(), y))
    still = fit.params.filter(like="sigma") < 1e-3
    assert still.any() and fit.stderr.filter(like="sigma").isna().equals(still)
    assert fit.stderr.filter(like="correlation").between(0.03, 0.1).all()


def test_float32_programs_suit_an_accelerator(data):
    model, y = jv.DCC().sized(SIZE), data.to_numpy(np.float32)
    with precision("float32"), accelerator_forms(True):
        model = jax.tree.map(np.float32, model)
        assert faults(exported(jax.vmap(jax.grad(jv.loglik), (None, 0)), model, np.stack([y, y]))) == set()
