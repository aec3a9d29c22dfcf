"""Which method goes with which multivariate model.

These rows are read by `verbs.methods.choose`. They are kept apart so that a univariate call imports none of this.
"""

from typing import Any, NamedTuple

from jaxvol.core.choices import is_named
from jaxvol.core.errors import ModelError
from jaxvol.inference.multivariate.samplers import SAMPLERS
from jaxvol.models.multivariate.correlated_sv import AbstractConstantCorrelation
from jaxvol.models.multivariate.latent import AbstractJointLatent
from jaxvol.models.multivariate.recursive import AbstractJointRecursive
from jaxvol.verbs.methods import accepting, choose, is_users_sampler, refusal


class ForProtocol(NamedTuple):
    """A method that has no settings, and accepts every model that follows one protocol."""

    protocol: type

    def accepts(self, model: Any) -> bool:
        return isinstance(model, self.protocol)


class OwnEstimator(NamedTuple):
    """A way to fit that accepts the models which list its name among their `estimators`."""

    name: str

    def accepts(self, model: Any) -> bool:
        return self.name in model.estimators


_TABLES: dict[str, dict[str, list[Any]]] = {
    "fit": {
        "ml": [ForProtocol(AbstractJointRecursive)],
        "laplace": [ForProtocol(AbstractConstantCorrelation)],
        "qml": [ForProtocol(AbstractConstantCorrelation)],
        "composite": [OwnEstimator("composite")],
        "flexible": [OwnEstimator("flexible")],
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
    return accepting(_TABLES[verb], model)


def joint_method(verb: str, model: Any, method: Any) -> str:
    """The name of the method that `choose` finds in this verb's table, which a user's own sampler joins."""
    working = methods_for(verb, model)
    if not working:
        other = "sample" if verb == "fit" else "fit"
        listed = " or ".join(map(repr, methods_for(other, model)))
        raise ModelError(f"{type(model).__name__} has no method for {verb}. Use jv.{other}, by {listed}.")
    table = _TABLES[verb]
    if verb == "sample" and is_users_sampler(method):
        table = table | {type(method).__name__: [method]}
    elif not isinstance(method, str):  # the library's own multivariate methods go by name alone
        raise refusal(verb, model, method, working)
    elif verb == "fit" and is_named(method, "ml"):  # the default, so it also stands for whatever comes nearest to it
        method = "auto"
    return choose(verb, table, model, method)[0]
