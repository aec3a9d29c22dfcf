"""Each registered model at the values for which its contract is tested."""

import jaxvol as jv
from jaxvol.models.protocols import grid_scales


def contract_model(name):
    made = jv.models.named(name, mean=jv.ConstantMean(0.1))
    values = {"rho": -0.5, "skew": -0.2} | ({"phi": 0.8, "sigma": 0.4} if isinstance(made, jv.SV) else {})
    if grid_scales(made) > 1:  # as for SV, a state that forgets within the tests' short series
        values |= {"phi[1]": 0.8, "phi[2]": 0.4, "sigma[1]": 0.3, "sigma[2]": 0.4}
    return made.replace({key: value for key, value in values.items() if key in made.names})
