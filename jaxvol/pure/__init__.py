"""The verbs on arrays, for use in your own JAX code.

Each function works under `jit`, `grad` and `vmap`, over models and over data, and follows its input's dtype. Shapes
are checked, and values cannot be: where a verb would raise or warn, a result here is NaN or has a flag that says so.
Zero returns are taken as they are.
"""

from jaxvol.pure.filtering import filter, loglik
from jaxvol.pure.fitting import fit
from jaxvol.pure.forecasting import forecast
from jaxvol.pure.parameters import constrain, unconstrain
from jaxvol.pure.simulating import simulate

__all__ = ["constrain", "filter", "fit", "forecast", "loglik", "simulate", "unconstrain"]
