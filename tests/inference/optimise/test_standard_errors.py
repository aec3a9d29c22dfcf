"""The information of a grid likelihood, for several series at once."""

import numpy as np

import jaxvol as jv
from jaxvol.filters.grid import runner
from jaxvol.inference.optimise.standard_errors import information


def test_no_hessian_is_spent_on_padding(monkeypatch, x64):
    model = jv.SV(mu=-0.5, phi=0.9, sigma=0.3)
    series = np.asarray(jv.simulate(model, 100, paths=2).returns).T
    vectors = np.tile(model.to_vector(), (2, 1))
    chunks, run_batch = [], runner.run_batch

    def recording(function, *arguments, **options):
        if function is runner._solve:
            chunks.append(options["chunk"])
        return run_batch(function, *arguments, **options)

    monkeypatch.setattr(runner, "run_batch", recording)
    hessians, _ = information(model, jv.filters.Grid(), vectors, series)
    assert set(chunks) == {1}

    step = 1e-3
    for hessian, y in zip(hessians, series, strict=True):
        below, at, above = (jv.loglik(jv.SV(mu=-0.5 + shift, phi=0.9, sigma=0.3), y) for shift in (-step, 0, step))
        np.testing.assert_allclose(hessian[0, 0], (2 * at - below - above) / step**2, rtol=1e-3)
