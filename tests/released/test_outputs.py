"""The verbs give what a release gave on real series. `tests/public_outputs.py` recorded that."""

import json
from pathlib import Path

import pytest
from public_outputs import OUTPUTS, SEEDS, returns
from scipy.special import stdtrit

RECORDED = json.loads((Path(__file__).parent / "0.1.0/outputs.json").read_text())
QUICK = ("sp500-describe", "sp500-garch-filter", "sp500-sv-filter", "sp500-garch-t-fit", "sp500-sv-particles")
# A new run lies this many of the recorded standard deviations from the recorded mean once in 10,000 times.
DEVIATIONS = stdtrit(SEEDS - 1, 1 - 0.5e-4) * (1 + 1 / SEEDS) ** 0.5
# An estimate on the edge of its range is wherever the search stopped on its way to 0. Its standard error is NaN.
AT_ZERO = 1e-6


def allowance(name, key):
    value = RECORDED[name]["value"][key]
    tolerance = OUTPUTS[name].tolerance
    if tolerance is None:
        return DEVIATIONS * RECORDED[name]["sd"][key]
    if key == "loglik":
        # Only differences of it have a meaning, so its error is not taken relative to its size.
        return max(10 * tolerance, 1e-6)
    if key.endswith("estimate") and abs(value) < AT_ZERO:
        return AT_ZERO
    return tolerance * abs(value)


@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in OUTPUTS]
)
def test_an_output_is_what_it_was(name, request):
    output = OUTPUTS[name]
    reference = None if output.series == "sp500" else request.getfixturevalue("reference")
    found = output.run(returns(output.series, reference), 0)
    expected = {
        key: pytest.approx(value, abs=allowance(name, key), rel=0, nan_ok=True)
        for key, value in RECORDED[name]["value"].items()
    }
    assert {key: found[key] for key in expected} == expected
