"""Which method goes with which model."""

from collections.abc import Mapping
from typing import Any

from jaxvol import inference
from jaxvol.core.errors import ModelError
from jaxvol.filters import Grid, Kalman, Laplace, Recursion
from jaxvol.filters.base import AbstractFilter
from jaxvol.inference.generic import ParameterWalk
from jaxvol.inference.independent import SAMPLING_GRID
from jaxvol.models.base import AbstractModel

# For each verb, the names in order of preference, each with the configured objects that may serve it.
FILTER: dict[str, list[Any]] = {"grid": [Grid()], "kalman": [Kalman()], "recursion": [Recursion()]}
LOGLIK: dict[str, list[Any]] = FILTER | {"laplace": [Laplace()]}
FIT: dict[str, list[Any]] = {"ml": [Recursion(), Grid()], "qml": [Kalman()], "laplace": [Laplace()]}
SAMPLE: dict[str, list[Any]] = {
    "grid": [SAMPLING_GRID],
    "mixture": [inference.Mixture()],
    "independence": [inference.Independence(), Recursion()],
    "nuts": [inference.NUTS()],
    "hmc": [inference.HMC()],
    "block": [inference.RandomBlocks()],
    "single-move": [inference.SingleMove()],
    "jpr": [inference.JPR()],
    "random-walk": [inference.RandomWalk(), ParameterWalk()],
    "normal-ffbs": [inference.NormalFFBS()],
}


def choose(verb: str, table: Mapping[str, list[Any]], model: AbstractModel, method: Any) -> tuple[str, Any]:
    """The method's name and configured object. A pairing that cannot work is refused, with those that would."""
    working = {name: one for name, options in table.items() for one in options if one.accepts(model)}
    automatic = method is None or (isinstance(method, str) and method == "auto")
    for name, option in working.items():
        if automatic or (isinstance(method, str) and method == name):
            return name, option
        if type(method) is type(option) and method.accepts(model):
            return name, method
    if not working:
        raise ModelError(f"{verb} has no method for {model!r}.")
    raise ModelError(
        f"{verb} cannot use method={method!r} with {model!r}. What works: {', '.join(map(repr, working))}."
    )


def state_filter(model: AbstractModel) -> AbstractFilter:
    """The exact filter from which a result's volatilities come."""
    return choose("filter", FILTER, model, "auto")[1]
