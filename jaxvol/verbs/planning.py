"""The options of `fit` and `backtest` that share parameters among assets, or train them with optax."""

import numbers
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxvol.core.choices import is_named
from jaxvol.core.errors import DataError, ModelError, whole_number
from jaxvol.core.observations import FEWEST_OBSERVATIONS
from jaxvol.core.parameters import is_part_of, is_weight, unknown_parameter
from jaxvol.inference.optimise.plans import Plan
from jaxvol.inference.optimise.training import Training, fingerprint, held_out_count
from jaxvol.inference.space import Space

# A network with more free weights than this is trained, and has no standard errors.
_MOST_SEARCHED_WEIGHTS = 20
_MOST_EPOCHS = 10**6


class PanelOptions(NamedTuple):
    """The options as they were given. Each is None by default."""

    shared: Any
    optimizer: Any
    epochs: Any
    validation: Any
    batch_size: Any

    def checked(self) -> "PanelOptions":
        """With `shared` as `"all"` or a tuple of names, and `validation` as a float share or an int count."""
        if self.optimizer is not None and not all(
            callable(getattr(self.optimizer, part, None)) for part in ("init", "update")
        ):
            raise ModelError(f"optimizer must be one of optax's, such as optax.adam(0.01), not {self.optimizer!r}.")
        return PanelOptions(
            _shared_names(self.shared),
            self.optimizer,
            None if self.epochs is None else whole_number("epochs", self.epochs, 1, _MOST_EPOCHS),
            _validation(self.validation),
            None if self.batch_size is None else whole_number("batch_size", self.batch_size, 1),
        )

    def check_names(self, models: Iterable[Any]) -> None:
        """Refuse a shared name that none of the models has."""
        models = list(models)
        known = list(dict.fromkeys(name for model in models for name in model.names))
        for name in self.shared if isinstance(self.shared, tuple) else ():
            if not any(is_part_of(entry, name) for entry in known):
                owner = type(models[0]).__name__ if len(models) == 1 else "This set of models"
                raise unknown_parameter(owner, name, known)

    def check_room(self, days: int) -> None:
        """Refuse to hold out so many of these days that too few are left."""
        if self.validation is None:
            return
        held = held_out_count(self.validation, days)
        if days - held < FEWEST_OBSERVATIONS:
            raise DataError(
                f"validation={self.validation} holds out {held:,} of {days:,} days, and training needs at least "
                f"{FEWEST_OBSERVATIONS}. Hold out fewer."
            )

    def is_shared(self, entry: str) -> bool:
        return is_named(self.shared, "all") or any(is_part_of(entry, name) for name in self.shared or ())

    def shares(self, space: Space) -> np.ndarray | None:
        """A mask of the model's free parameters that are shared, or None if there is none."""
        if self.shared is None:
            return None
        names = space.model.names
        chosen = np.isin(names, space.names) & list(map(self.is_shared, names))
        return chosen if chosen.any() else None

    @property
    def asks_for_training(self) -> bool:
        return any(option is not None for option in (self.optimizer, self.epochs, self.validation, self.batch_size))

    def by_model(self, models: Mapping[Any, Any]) -> dict[Any, "PanelOptions"]:
        """The options for each of several models. If some hold a network, those of training are for them alone."""
        networks = [name for name, model in models.items() if any(map(is_weight, model.names))]
        untrained = PanelOptions(self.shared, None, None, None, None)
        return {name: self if name in networks or not networks else untrained for name in models}

    def plan(self, space: Space, likelihood: Any, method: str, seed: int) -> Plan | None:
        """How to estimate this model, or None for a search of each series by itself."""
        is_shared = self.shares(space)
        if not likelihood.is_exact and (is_shared is not None or self.asks_for_training):
            raise ModelError(
                f"shared= and training need an exact likelihood, which {type(space.model).__name__} with "
                f"method={method!r} does not give. Use method='ml', with a GARCH-type model or one that has a grid."
            )
        training = None
        if space.free and likelihood.is_exact and (self.asks_for_training or has_many_weights(space)):
            training = Training(self.optimizer, self.epochs, self.validation, self.batch_size, seed)
        return None if is_shared is None and training is None else Plan(is_shared, training)

    def settings(self) -> dict[str, Any]:
        """What a checkpoint must match. An option that was not given is left out."""
        given = self._replace(optimizer=self.optimizer and fingerprint(self.optimizer))._asdict()
        return {name: value for name, value in given.items() if value is not None}


def has_many_weights(space: Space) -> bool:
    return sum(map(is_weight, space.names)) > _MOST_SEARCHED_WEIGHTS


def _shared_names(shared: Any) -> Any:
    if shared is None or is_named(shared, "all"):
        return shared
    names = [shared] if isinstance(shared, str) else shared
    if not isinstance(names, list | tuple | set) or not all(isinstance(name, str) for name in names):
        raise ModelError(f"shared must be 'all' or a list of the parameters' names, not {shared!r}.")
    return tuple(sorted(names)) or None


def _validation(validation: Any) -> float | int | None:
    if validation is None:
        return None
    if isinstance(validation, numbers.Real) and not isinstance(validation, bool):
        if isinstance(validation, numbers.Integral) and int(validation) >= 0:
            return int(validation) or None
        if 0 <= float(validation) < 1:
            return float(validation) or None
    raise ModelError(f"validation must be a share of the days below 1, or a whole number of them, not {validation!r}.")
