import subprocess
import sys

import numpy as np
import pytest

from jaxvol.batching.running import run_batch
from jaxvol.core.padding import bucket
from jaxvol.core.precision import precision

TRACES = []


def _affine(item, slope):
    TRACES.append(None)
    return {"value": slope * item["x"].sum()}


@pytest.mark.parametrize("vectorize", [False, True])
def test_any_batch_size_shares_one_program_and_keeps_float64(vectorize):
    TRACES.clear()
    for count in (2, 8, 21):
        x = 1 + 1e-12 * np.arange(3 * count).reshape(count, 3)
        with precision("float64"):
            result = run_batch(_affine, {"x": x}, 2.0, vectorize=vectorize, chunk=8)
        np.testing.assert_allclose(result["value"], 2 * x.sum(axis=1), rtol=1e-15)
    assert len(TRACES) == 1


def test_buckets_are_few_and_tight():
    lengths = np.arange(512, 20_000)
    padded = np.array([bucket(int(length)) for length in lengths])
    assert np.all((padded >= lengths) & (padded <= 1.25 * lengths))
    assert len(set(padded)) < 25


def test_importing_leaves_jax_alone_and_loads_no_tables():
    code = "import sys, jax, jaxvol; print(jax.config.jax_enable_x64, {'pandas', 'optax'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False set()"
