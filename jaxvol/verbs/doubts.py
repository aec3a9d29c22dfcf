"""When chains have not mixed well enough to be trusted."""

import numpy as np

from jaxvol.inference.diagnostics import Diagnostics

_MOST_RHAT = 1.05
_LEAST_ESS = 100


def mixing_doubts(diagnostics: Diagnostics, names: np.ndarray) -> list[str]:
    rhat, ess = np.nan_to_num(diagnostics.rhat, nan=np.inf), np.nan_to_num(diagnostics.ess_bulk)
    advice = "Take more draws or a larger thin, or try another method."
    if rhat.max() > _MOST_RHAT:
        return [f"The chains disagree about {names[rhat.argmax()]} (R-hat {rhat.max():.2f}). {advice}"]
    if ess.min() < _LEAST_ESS:
        return [f"There are only {ess.min():.0f} effective draws of {names[ess.argmin()]}. {advice}"]
    return []
