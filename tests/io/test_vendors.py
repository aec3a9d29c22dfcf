import json

import numpy as np
import pytest

import jaxvol as jv


def test_every_vendor_file_reads_as_expected(reference):
    folder = reference / "vendor-files"
    readings = json.loads((folder / "expected.json").read_text())
    assert len(readings) >= 13
    for name, expected in readings.items():
        returns = jv.read(folder / name).returns
        series = returns[expected["column"] or returns.columns[0]].dropna()
        assert (returns.shape[1], len(series)) == (expected["assets"], expected["returns"]), name
        assert [str(date) for date in series.index[[0, -1]]] == [expected["first_date"], expected["last_date"]], name
        figures = [expected[key] for key in ("first", "last", "sd")]
        np.testing.assert_allclose([*series.iloc[[0, -1]], series.std()], figures, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(("name", "suspects"), [("omxs30", []), ("ftse98_prices", ["bad tick", "stale"])])
def test_real_faults_are_pointed_out_and_crashes_are_not(reference, name, suspects):
    notes = " ".join(jv.read(reference / f"data/{name}.csv").notes)
    assert [word for word in ("bad tick", "stale") if word in notes] == suspects
