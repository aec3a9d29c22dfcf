"""Which method goes with which model."""

from collections.abc import Mapping
from typing import Any

from jaxvol import filters, inference
from jaxvol.core.choices import is_named
from jaxvol.core.errors import ModelError
from jaxvol.filters import Grid, Kalman, Laplace, Recursion
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.importance.sampler import SAMPLING_GRID
from jaxvol.inference.mcmc.protocol import AbstractSampler
from jaxvol.inference.mcmc.random_walk import ParameterWalk
from jaxvol.models.protocols import AbstractModel

PARTICLES: dict[str, list[Any]] = {
    "twisted": [filters.Twisted()],
    "bootstrap": [filters.Bootstrap()],
    "auxiliary": [filters.Auxiliary()],
    "guided": [filters.Guided()],
    "mixture-kalman": [filters.MixtureKalman()],
}
PARTICLES_FOR_FITTING = [method.with_particles(method.counts[2]) for (method,) in PARTICLES.values()]
# For each verb, the names in order of preference, each with the configured objects that may serve it.
FILTER: dict[str, list[Any]] = {"grid": [Grid()], "kalman": [Kalman()], "recursion": [Recursion()], **PARTICLES}
LOGLIK: dict[str, list[Any]] = FILTER | {"laplace": [Laplace()]}
FIT: dict[str, list[Any]] = {
    "ml": [Recursion(), Grid(), *PARTICLES_FOR_FITTING],
    "qml": [Kalman()],
    "laplace": [Laplace()],
    "gmm": [filters.GMM()],
}
LEARN: dict[str, list[Any]] = {
    "particle-learning": [inference.ParticleLearning()],
    "storvik": [inference.Storvik()],
    "liu-west": [inference.LiuWest()],
}
SAMPLE: dict[str, list[Any]] = {
    "grid": [SAMPLING_GRID],
    "mixture": [inference.Mixture()],
    "independence": [inference.Independence(), Recursion()],
    "pmmh": [inference.PMMH(filters.Twisted()), inference.PMMH()],
    "nuts": [inference.NUTS()],
    "hmc": [inference.HMC()],
    "block": [inference.RandomBlocks()],
    "single-move": [inference.SingleMove()],
    "jpr": [inference.JPR()],
    "random-walk": [inference.RandomWalk(), ParameterWalk()],
    "normal-ffbs": [inference.NormalFFBS()],
}


def choose(verb: str, table: Mapping[str, list[Any]], model: Any, method: Any, subject: Any = None) -> tuple[str, Any]:
    """The method's name and configured object. A pairing that cannot work is refused, with those that would.

    A method must accept `subject`, which is the model unless given.
    """
    subject = subject or model
    automatic = method is None or is_named(method, "auto")
    for name, options in table.items():
        for option in options:
            if (automatic or is_named(method, name)) and option.accepts(subject):
                return name, option
            if type(method) is type(option) and method.accepts(subject):
                return name, method
    raise refusal(verb, model, method, accepting(table, subject))


def refusal(verb: str, model: Any, method: Any, working: list[str]) -> ModelError:
    """The error for a method that does not go with a model. `working` names those that do."""
    if not working:
        return ModelError(f"{verb} has no method for {model!r}.")
    return ModelError(
        f"{verb} cannot use method={method!r} with {model!r}. What works: {', '.join(map(repr, working))}."
    )


def accepting(table: Mapping[str, list[Any]], subject: Any) -> list[str]:
    """The names in a table of methods that accept `subject`, in order of preference."""
    return [name for name, options in table.items() if any(option.accepts(subject) for option in options)]


def is_users_sampler(method: Any) -> bool:
    """Whether this is a sampler of a class that the table lacks. It then goes by the name of that class."""
    listed = {type(option) for options in SAMPLE.values() for option in options}
    return isinstance(method, AbstractSampler) and type(method) not in listed


def state_filter(model: AbstractModel) -> AbstractFilter:
    """The filter from which a result's volatilities come."""
    return choose("filter", FILTER, model, "auto")[1]
