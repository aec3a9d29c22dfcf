"""When chains have not mixed well enough to be trusted."""

import numpy as np

from jaxvol.inference.diagnostics.convergence import Diagnostics

_MOST_RHAT = 1.05
_LEAST_ESS = 100


def mixing_warnings(diagnostics: Diagnostics, names: np.ndarray, slack: float = 1.0) -> list[str]:
    """`slack` widens both limits."""
    rhat = np.nan_to_num(diagnostics.rhat, nan=np.inf)
    ess = np.nan_to_num(diagnostics.ess_bulk)
    advice = "Take more draws or a larger thin, or try another method."
    if rhat.max(initial=1) - 1 > slack * (_MOST_RHAT - 1):
        return [f"The chains disagree about {names[rhat.argmax()]} (R-hat {rhat.max():.2f}). {advice}"]
    if ess.min(initial=np.inf) < _LEAST_ESS / slack:
        return [f"There are only {ess.min():.0f} effective draws of {names[ess.argmin()]}. {advice}"]
    return []
