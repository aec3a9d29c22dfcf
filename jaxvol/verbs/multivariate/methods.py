"""Which method goes with which multivariate model. The tables have the form of those in `verbs.methods`."""

from typing import Any, NamedTuple

from jaxvol.core.errors import ModelError
from jaxvol.inference.multivariate.samplers import SAMPLERS
from jaxvol.models.multivariate.correlated_sv import AbstractConstantCorrelation
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.models.multivariate.recursive import AbstractJointRecursive
from jaxvol.verbs.methods import accepting, is_named, is_users_sampler


class ForProtocol(NamedTuple):
    """A method that has no settings, and accepts every model that follows one protocol."""

    protocol: type

    def accepts(self, model: Any) -> bool:
        return isinstance(model, self.protocol)


_TABLES: dict[str, dict[str, list[Any]]] = {
    "fit": {
        "ml": [ForProtocol(AbstractJointRecursive)],
        "laplace": [ForProtocol(AbstractConstantCorrelation)],
        "qml": [ForProtocol(AbstractConstantCorrelation)],
    },
    "filter": {
        "recursion": [ForProtocol(AbstractJointRecursive)],
        "bootstrap": [ForProtocol(AbstractJointLatent)],
        "laplace": [ForProtocol(AbstractConstantCorrelation)],
        "kalman": [ForProtocol(AbstractConstantCorrelation)],
    },
    "sample": SAMPLERS,
}


def methods_for(verb: str, model: Any) -> list[str]:
    """The methods of this verb that the model's abilities allow. The first is the default."""
    working = accepting(_TABLES[verb], model)
    return [*working, *model.estimators] if verb == "fit" else working


def choose(verb: str, model: Any, method: Any) -> str:
    """The name of the method to use. A pairing that cannot work is refused, with those that would."""
    working = methods_for(verb, model)
    name = type(model).__name__
    if not working:
        other = "sample" if verb == "fit" else "fit"
        raise ModelError(f"{name} has no method for {verb}. Use jv.{other}, by {_listed(methods_for(other, model))}.")
    if verb == "sample" and is_users_sampler(method) and method.accepts(model):
        return type(method).__name__
    # "ml" is the default of `fit`, so it also stands for whatever comes nearest to it.
    if is_named(method, "auto") or (verb == "fit" and is_named(method, "ml")):
        return working[0]
    if not isinstance(method, str) or method not in working:
        raise ModelError(f"{name} does not take the method {method!r} here. It takes {_listed(working)}.")
    return method


def _listed(names: list[str]) -> str:
    return " or ".join(map(repr, names))
