import arviz
import numpy as np
import pytest
from scipy.signal import lfilter

from jaxvol.inference import diagnose


def autoregression(persistence, chains=4, length=1000):
    return lfilter([1], [1, -persistence], np.random.default_rng(0).standard_t(5, (chains, length)))


@pytest.mark.parametrize(
    "draws",
    [
        autoregression(0.0),
        autoregression(0.9),
        autoregression(-0.4),
        autoregression(0.5) + np.array([0, 0, 0, 0.5])[:, None],
        np.repeat(autoregression(0.3, length=250), 4, axis=1),
    ],
    ids=["independent", "persistent", "antithetic", "one chain apart", "ties"],
)
def test_the_diagnostics_are_those_of_arviz(draws):
    """The two end Geyer's sum in slightly different ways, which moves an effective size by up to a few percent."""
    found = diagnose(draws)
    assert found.rhat == pytest.approx(float(arviz.rhat(draws)), rel=1e-6)
    assert found.ess_bulk == pytest.approx(float(arviz.ess(draws, method="bulk")), rel=0.03)
    assert found.ess_tail == pytest.approx(float(arviz.ess(draws, method="tail", prob=(0.05, 0.95))), rel=0.03)
    assert found.mcse == pytest.approx(float(np.squeeze(arviz.mcse(draws))), rel=0.03)


def test_a_quantity_that_never_moves_has_no_diagnostics():
    found = diagnose(np.stack([np.ones((4, 1000)), autoregression(0.0)], axis=-1))
    assert np.isnan(np.array(found)[:, 0]).all()
    assert np.isfinite(np.array(found)[:, 1]).all()
