"""The expected values are those of R's coda 0.19-4, on chains that any language can rebuild."""

import numpy as np
import pytest
from scipy import signal, stats

from jaxvol.inference import geweke, heidelberger_welch

MODULUS, TIME = 2**31 - 1, np.arange(2000)
NOISE = stats.norm.ppf([pow(16807, power, MODULUS) / MODULUS for power in range(1, 2001)])


def autoregression(slope):
    return signal.lfilter([1], [1, -slope], NOISE)


@pytest.mark.parametrize(
    ("chain", "z", "expected"),
    [
        (5 + NOISE, -0.295362954, (True, 0, 0.268259134, True, 5.003241376, 0.043926360)),
        (0.5 + autoregression(0.9), -0.661661746, (True, 0, 0.172486697, False, 0.552879660, 0.437693907)),
        (
            3 + autoregression(0.5) + 4 * np.exp(-TIME / 150),
            7.389485008,
            (True, 200, 0.101768606, True, 3.098405121, 0.096527043),
        ),
        (autoregression(0.5) + TIME / 500, -11.479583091, (False, np.nan, 6.4796732e-5, False, np.nan, np.nan)),
        (5 + autoregression(0.7)[:777], 0.505713288, (True, 0, 0.461560638, True, 4.883877244, 0.239711216)),
    ],
    ids=["white", "sticky", "transient", "trend", "odd length"],
)
def test_both_tests_match_coda(chain, z, expected):
    assert geweke(chain) == pytest.approx(z, abs=1e-8)
    # coda cuts the series for the p-value short.
    np.testing.assert_allclose(np.array(heidelberger_welch(chain), float), np.array(expected, float), atol=1e-5)


def test_a_stuck_chain_passes_nothing():
    assert np.isnan(geweke(np.ones(100))) and not heidelberger_welch(np.ones(100)).stationary
