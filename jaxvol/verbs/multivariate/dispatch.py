"""Telling whether a verb was given a multivariate model. Only then is the rest of the multivariate code loaded."""

from typing import Any

from jaxvol.core.errors import ModelError
from jaxvol.models.multivariate.protocols import AbstractMultivariate
from jaxvol.models.registry import named, names_multivariate


def joint_model(model: Any) -> AbstractMultivariate | None:
    """The multivariate model that this is or names, if any."""
    if names_multivariate(model):
        return named(model)
    return model if isinstance(model, AbstractMultivariate) else None


def refuse_unused(model: Any, **options: Any) -> None:
    """Refuse any of these options that is not None, since it belongs to univariate models."""
    unused = [name for name, given in options.items() if given is not None]
    if unused:
        raise ModelError(f"{type(model).__name__} is a multivariate model, and takes no {unused[0]}=.")
