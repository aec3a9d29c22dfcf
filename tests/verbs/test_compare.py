import numpy as np
import pandas as pd
import pytest
from custom import PlainSV
from oracles import dense_sv, garch_variances
from scipy import special, stats

import jaxvol as jv
from jaxvol import priors


def by_quadrature(points, logliks, log_prior, at_mean):
    """The log evidence, DIC and its effective parameters, for one free parameter on even points."""
    joint = np.array(logliks) + log_prior
    weights = special.softmax(joint)
    effective = 2 * (at_mean(weights @ points) - weights @ logliks)
    return special.logsumexp(joint) + np.log(points[1] - points[0]), effective - 2 * weights @ logliks, effective


def assert_matches(row, evidence, dic, effective):
    assert abs(row["log_evidence"] - evidence) < 4 * row["log_evidence_mcse"] and row["log_evidence_mcse"] < 0.03
    # A deviance varies by 1.4 over a posterior of one parameter, and DIC counts its mean over 1,000 draws twice.
    assert row["dic"] == pytest.approx(dic, abs=0.35) and row["effective_parameters"] == pytest.approx(
        effective, abs=0.2
    )


@pytest.mark.parametrize("prior", [priors.Gamma(4, 40), priors.Normal(0.02, 0.1)], ids=["whole", "truncated"])
def test_evidence_and_dic_of_garch_match_quadrature(y, prior):
    def loglik(omega):
        return stats.norm.logpdf(y, 0, garch_variances(y, omega, [0.15], [0.75]) ** 0.5).sum()

    posterior = jv.sample("garch", y, prior={"omega": prior}, fixed={"alpha": 0.15, "beta": 0.75})
    points = np.linspace(0.01, 0.3, 80)
    law = stats.gamma(4, scale=1 / 40) if isinstance(prior, priors.Gamma) else stats.truncnorm(-0.2, np.inf, 0.02, 0.1)
    table = jv.compare({"garch": posterior})
    assert_matches(table.iloc[0], *by_quadrature(points, list(map(loglik, points)), law.logpdf(points), loglik))


@pytest.mark.slow
@pytest.mark.parametrize("route", ["grid", "particles"])
def test_evidence_and_dic_of_sv_match_quadrature(y, route):
    def loglik(sigma):
        return dense_sv(y[:200], -0.5, 0.9, sigma, nodes=200)[0]

    posterior = jv.sample(jv.SV() if route == "grid" else PlainSV(), y[:200], fixed={"mu": -0.5, "phi": 0.9})
    points = np.linspace(0.03, 1.2, 40)
    expected = by_quadrature(points, list(map(loglik, points)), stats.halfnorm.logpdf(points), loglik)
    assert_matches(jv.compare(posterior).iloc[0], *expected)


def test_fits_give_their_criteria_and_nothing_else(y):
    fits = [jv.fit("garch", y), jv.fit("garch-t", y)]
    table = jv.compare(fits)
    assert isinstance(table, pd.DataFrame) and list(table.index) == ["garch", "garch-2"]
    assert list(table["aic"]) == [2 * count - 2 * fit.loglik for count, fit in zip((3, 4), fits, strict=True)]
    assert list(table["bic"]) == [fit.bic for fit in fits]
    assert table[["dic", "log_evidence", "probability"]].isna().all().all()
    with pytest.raises(jv.ModelError, match="needs results of"):
        table.probabilities()
    pd.testing.assert_frame_equal(jv.compare([fits[0].update(0.3), fits[1]]), table)


def test_several_assets_get_a_row_each(y):
    panel = pd.DataFrame({"a": y, "b": y[::-1]})
    table = jv.compare({"normal": jv.fit("garch", panel), "t": jv.fit("garch-t", panel)})
    assert table.loc[("b", "t"), "aic"] == pytest.approx(jv.fit("garch-t", y[::-1]).aic)


def test_an_improper_prior_has_a_dic_but_no_evidence(y):
    table = jv.compare(jv.sample("garch", y, prior={"omega": priors.Flat()}, fixed={"alpha": 0.15, "beta": 0.75}))
    assert (
        np.isnan(table["log_evidence"].iloc[0]) and np.isfinite(table["dic"].iloc[0]) and "improper" in table.notes[0]
    )


def test_what_cannot_be_ranked_is_refused(y):
    garch, quasi = jv.fit("garch", y), jv.filter("sv", y, method="kalman")
    stale = np.where(np.arange(500) == 9, 0, y)
    for results, error, cause in [
        ([garch, quasi], jv.ModelError, "'sv' has a quasi-likelihood"),
        ([jv.fit("sv", y, method="qml"), garch], jv.ModelError, "'sv' has a quasi-likelihood"),
        ([quasi, jv.filter(jv.SV(mean=jv.ConstantMean(0.1)), y, method="kalman")], jv.ModelError, "means or inlier"),
        ([garch, jv.fit("garch", y[1:])], jv.DataError, "different data: 500 returns"),
        ([garch, jv.fit("garch", stale)], jv.DataError, "different data, from row 9"),
        ([jv.fit("garch", stale), jv.fit("garch", stale, zeros="missing")], jv.DataError, "zero returns as missing"),
        ([garch, jv.SV()], jv.ModelError, "not a SV"),
        ([], jv.ModelError, "at least one"),
    ]:
        with pytest.raises(error, match=cause):
            jv.compare(results)
    assert jv.compare([quasi, jv.fit("sv", y, method="qml")])["loglik"].is_monotonic_increasing
