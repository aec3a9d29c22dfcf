"""What two studies must have in common to be joined, and bringing one's answers into the other's form."""

import numpy as np

from jaxvol.core.errors import DataError, ModelError
from jaxvol.forecasting.backtest.study import Answers
from jaxvol.forecasting.backtest.term_structure import window_ratios
from jaxvol.forecasting.backtest.windows import WindowedData, Windows
from jaxvol.forecasting.levels import Levels
from jaxvol.io.panel import Panel
from jaxvol.io.realized import Realized


def check_same_data(one: Panel, other: Panel) -> None:
    if len(one.assets) != len(other.assets) or (len(one.assets) > 1 and not one.assets.equals(other.assets)):
        raise DataError("The studies are of different assets, or have them in another order.")
    if not one.index.equals(other.index):
        raise DataError("The studies' data have different dates. Run both on the same data.")
    if one.has_returns != other.has_returns or not _are_same(one.values, other.values):
        raise DataError("The studies' returns differ. Run both on the same data.")


def check_same_forecasts(windows: list[Windows], horizons: list[np.ndarray]) -> None:
    """Their windows may differ in length, and their refits in frequency."""
    one, other = windows
    if not (np.array_equal(one.asset, other.asset) and np.array_equal(one.known, other.known)):
        raise DataError(
            f"The studies have different origins: {len(one.known):,} and {len(other.known):,}. Use the same steps=."
        )
    if not np.array_equal(horizons[0], horizons[1]):
        raise DataError(f"The studies have different horizons: {horizons[0].tolist()} and {horizons[1].tolist()}.")


def common_levels(one: Levels | None, other: Levels | None) -> Levels | None:
    if one and other and one != other:
        raise ModelError("The studies forecast risk at different levels. Give both the same risk= and quantiles=.")
    return one or other


def common_measure(one: Realized | None, other: Realized | None) -> Realized | None:
    if one and other and not _are_same(one.values, other.values):
        raise DataError("The studies have different realized measures. Give both the same realized=.")
    return one or other


def widened(
    answers: Answers, panel: Panel, windows: Windows, levels: Levels | None, realized: Realized | None
) -> Answers:
    """A model's answers with room for the risk at `levels`, and with forecasts of the `realized` measure."""
    if levels and not answers.risk.shape[-1]:
        answers = answers._replace(risk=np.full((*answers.variance.shape, 2, 2 * len(levels.all) + 2), np.nan))
    if realized is None or answers.realized is not None:
        return answers
    data = WindowedData(panel.packed(panel.values), windows, np.array([1]), zeros="keep", latent=False)
    slabs = data.slabs(np.arange(len(windows.known)))
    ratios = np.concatenate([window_ratios(data, panel.packed(realized.values), rows)[1] for rows in slabs])[:, None]
    return answers._replace(realized=answers.variance * ratios, realized_sum=answers.variance_sum * ratios)


def _are_same(one: np.ndarray, other: np.ndarray) -> bool:
    """float32 copies of one series still count as the same."""
    return np.allclose(one, other, rtol=1e-6, atol=0, equal_nan=True)
