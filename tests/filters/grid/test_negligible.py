import numpy as np

from jaxvol.filters.grid.negligible import could_have_weight, log_shares


def test_draws_are_run_again_if_what_they_lost_could_give_them_weight():
    """The last two may each hide nearly the largest float, and their sum must not overflow."""
    log_weights = np.array([0.0, -100, -100, -100, -100, -100])[:, None]
    lost = np.array([0.0, 1, 90, np.inf, 794.5, 794.5])
    assert could_have_weight(log_shares(log_weights), lost).tolist() == [False, False, True, True, True, True]
