import numpy as np
import pytest

import jaxvol as jv


@pytest.mark.parametrize("kind", [jv.CCC, jv.DCC, jv.DiagonalVech, jv.FactorSV, jv.CorrelatedSV])
def test_a_model_given_only_its_size_lists_whole_arrays(kind):
    model = kind(assets=3)
    whole = model.sized().params
    assert model.params.keys() == whole.keys()
    for name, value in model.params.items():
        np.testing.assert_array_equal(value, whole[name], strict=True)
