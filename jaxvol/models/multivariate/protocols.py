"""The protocols of multivariate models. Given its state, each day's shocks are normal or multivariate t.

A model needs no sizes until it meets data: `sized` then fills in every array that was not given.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxvol import priors
from jaxvol.core.arrays import is_traced
from jaxvol.core.distributions.elliptical import VectorLaw
from jaxvol.core.distributions.standardised import DEGREES, Normal, StudentT
from jaxvol.core.errors import DataError, ModelError, whole_number
from jaxvol.core.parameters import as_parameter, entry_name, unknown_parameter
from jaxvol.models import parts
from jaxvol.models.means import ConstantMean, ZeroMean
from jaxvol.models.multivariate.autoregression import VARMean
from jaxvol.models.multivariate.blocks import Block, option

MOST_ASSETS = 1000
# Where a block lives, if it is not a field of the model itself.
_PARTS = {"const": "mean", "nu": "errors"}


def joint_errors(errors: Any) -> Any:
    if not isinstance(errors, Normal | StudentT | None):
        raise ModelError(f"A multivariate model's errors are jv.Normal() or jv.StudentT(), not {errors!r}.")
    return errors or Normal()


def joint_mean(mean: Any) -> Any:
    return mean if isinstance(mean, VARMean) else parts.mean_part(mean)


def changed(module: Any, **fields: Any) -> Any:
    """A copy of a module with some fields replaced. It skips the constructor, and so its converters and checks."""
    copy = object.__new__(type(module))
    copy.__dict__.update(vars(module) | fields)
    return copy


class AssetLimit(NamedTuple):
    """How a method of estimation scales with the number of assets.

    Attributes
    ----------
    assets
        How many assets it suits.
    remedy
        Advice on what to use for far more.
    most
        The most that it takes, if it has a limit.
    """

    assets: int
    remedy: str
    most: int | None = None


USE_FACTOR_SV = "Use jv.sample('factor-sv'), whose cost is linear in the number of assets"
USE_COMPOSITE = "Use jv.fit('dcc', method='composite'), or jv.sample('factor-sv')"


class AbstractMultivariate(eqx.Module):
    """What every multivariate model gives. `assets` is needed only to simulate one that has no arrays.

    Attributes
    ----------
    takes_gaps
        Whether a day may have some returns and lack others.
    has_factors
        Whether the returns load on factors, each of which explains a share of their variances.
    is_low_rank
        Whether the covariance is held as loadings and a diagonal. Such a model needs no more days than assets.
    has_exact_posterior
        Whether the likelihood is exact and every block has a prior, so that any sampler can move the parameters.
    depends_on_order
        Whether another order of the assets would be another model.
    estimators
        The ways to fit it that are its own, beside those that its protocol allows.
    loose_blocks
        The blocks that the data may barely identify, and that then hardly touch the covariances.
    moment_blocks
        The blocks that are tied to one another, and that only sample moments can set.
    """

    mean: Any = eqx.field(default=None, converter=joint_mean, kw_only=True)
    assets: int | None = option(None)
    takes_gaps: ClassVar[bool] = True
    has_factors: ClassVar[bool] = False
    is_low_rank: ClassVar[bool] = False
    has_exact_posterior: ClassVar[bool] = False
    depends_on_order: ClassVar[bool] = False
    estimators: ClassVar[tuple[str, ...]] = ()
    loose_blocks: ClassVar[tuple[str, ...]] = ()
    moment_blocks: ClassVar[tuple[str, ...]] = ()

    def __check_init__(self) -> None:
        if not isinstance(self.mean, ZeroMean | ConstantMean | VARMean):
            raise ModelError(
                f"A multivariate model's mean is zero, jv.ConstantMean() or jv.VARMean(), not {self.mean!r}."
            )
        self.check_options()
        self.sized(self._given_size() or self.fewest_assets)

    def check_options(self) -> None:
        """Raise `ModelError` for options that are impossible at any size."""

    @abc.abstractmethod
    def own_blocks(self, assets: int) -> dict[str, Block]:
        """The model's parameter blocks by name, for so many assets, without the mean's."""

    @abc.abstractmethod
    def law(self, state: Any) -> VectorLaw:
        """The distribution of the day's shocks."""

    @abc.abstractmethod
    def advance(self, key: PRNGKeyArray, state: Any, shock: Array) -> Any:
        """The next day's state."""

    def starts(self, shocks: np.ndarray) -> list[dict[str, Any]]:
        """Plausible values of some blocks, for these shocks."""
        return [{}]

    def moments(self, state: Any) -> VectorLaw:
        """`law`, with what is drawn afresh each day averaged out of its covariance."""
        return self.law(state)

    def redundant(self, held: Sequence[str]) -> int:
        """What to subtract from the count of free entries to get the number of parameters.

        It is the number of entries, outside the `held` blocks, that add no freedom, less any estimates that are not
        entries.
        """
        return 0

    def ceilings(self) -> dict[str, Array]:
        """For a block of shares that the other parameters hold below 1, the most that it can be."""
        return {}

    def asset_limit(self, method: str) -> AssetLimit | None:
        """None if the cost of `method` grows gently with the assets. Any sampler's `method` is `"posterior"`."""
        return None

    def check_fixed(self, held: Sequence[str]) -> None:
        """Raise `ModelError` if a fit cannot hold these blocks."""

    def remarks(self) -> list[str]:
        """What a reader of an estimate with these values should know."""
        return []

    def axis_sizes(self) -> dict[str, int]:
        """The lengths of the blocks' axes other than the assets', by their letters."""
        return {}

    @property
    def fewest_assets(self) -> int:
        return max(2, self.axis_sizes().get("f", 0) + 1)

    @property
    def size(self) -> int:
        assert self.assets is not None
        return self.assets

    def blocks(self, assets: int | None = None) -> dict[str, Block]:
        """Every parameter block by name, with the mean's `const` first if there is one."""
        const = {"const": Block("a", 0.0, in_units=True)} if isinstance(self.mean, ConstantMean | VARMean) else {}
        return const | self.own_blocks(assets or self.size)

    def tail_block(self, axes: str = "") -> dict[str, Block]:
        """The block of the degrees of freedom `nu` under t errors, and otherwise nothing."""
        return {"nu": Block(axes, 8.0, DEGREES)} if isinstance(vars(self)["errors"], StudentT) else {}

    def value(self, name: str) -> Any:
        """One block's array, whether it is a field of the model, of its mean or of its errors."""
        return getattr(self if name in vars(self) else getattr(self, _PARTS[name]), name)

    def with_values(self, values: Mapping[str, Any]) -> Self:
        """An unchecked copy with some blocks replaced."""
        fields = {name: value for name, value in values.items() if name in vars(self)}
        for name in values.keys() - fields.keys():
            fields[_PARTS[name]] = changed(getattr(self, _PARTS[name]), **{name: values[name]})
        return changed(self, **fields)

    @property
    def params(self) -> dict[str, Any]:
        """The parameters' arrays by name."""
        model = self if self._is_sized() else self.sized()
        return {name: model.value(name) for name in model.blocks()}

    def _is_sized(self) -> bool:
        """Whether every block is a whole array. One that was left out, or given as one number, is not."""
        if not self.assets:
            return False
        values = [(self.value(name), block) for name, block in self.blocks().items()]
        return all(value is not None and np.ndim(value) >= len(block.axes) for value, block in values)

    def replace(self, values: Mapping[str, Any]) -> Self:
        """A checked copy with some parameters changed. One number stands for every entry of an array."""
        if not isinstance(values, Mapping):
            raise ModelError(f"Expected a mapping of parameter names to values, not {values!r}.")
        known = self.blocks(self.assets or self.fewest_assets)
        unknown = values.keys() - known.keys()
        if unknown:
            raise unknown_parameter(type(self).__name__, next(iter(unknown)), known)
        model = self.with_values({name: as_parameter(name, value) for name, value in values.items()})
        whole = model.sized(model._given_size() or model.fewest_assets)
        return whole if self.assets else model

    def sized(self, assets: int | None = None) -> Self:
        """The checked model for so many assets, with every array whole."""
        given = self._given_size()
        name = type(self).__name__
        if assets is None and given is None:
            raise ModelError(f"{name} does not know its number of assets. Give assets=, or a parameter's whole array.")
        if assets and given and assets != given:
            raise DataError(f"This {name} is for {given} assets, and the data have {assets}.")
        if assets and assets < self.fewest_assets:
            raise DataError(f"This {name} needs at least {self.fewest_assets} assets, and has {assets}.")
        assets = whole_number("The number of assets", assets or given, self.fewest_assets, MOST_ASSETS)
        blocks = self.blocks(assets)
        sizes = changed(self, assets=assets).axis_sizes() | {"a": assets}
        for field in dataclasses.fields(self):
            if field.name not in blocks and isinstance(vars(self)[field.name], np.ndarray | np.generic):
                raise ModelError(f"With these options {name} has no {field.name}. It has {', '.join(blocks)}.")
        values = {
            key: block.filled(key, self.value(key), tuple(sizes[axis] for axis in block.axes))
            for key, block in blocks.items()
        }
        model = changed(self, assets=assets).with_values(values)
        if not is_traced(values):
            for key, block in blocks.items():
                block.check(key, values)
            model.check()
        return model

    def check(self) -> None:
        """Raise `ModelError` for values that are impossible together."""

    def _given_size(self) -> int | None:
        """The number of assets, from `assets` or from a whole array. None if neither says."""
        if self.assets is not None:
            return whole_number("assets", self.assets, self.fewest_assets, MOST_ASSETS)
        for name, block in self.blocks(self.fewest_assets).items():
            if "a" in block.axes and np.ndim(self.value(name)) == len(block.axes):
                return np.shape(self.value(name))[block.axes.index("a")]
        return None

    def labels(self, assets: Sequence[Any]) -> dict[str, list[str]]:
        """For each block, names such as `loadings[USD,1]` for the entries that it lists."""
        found = {}
        for name, block in self.blocks().items():
            places = np.argwhere(block.listed(np.shape(self.value(name)))).tolist()
            rows = [
                [assets[at] if axis == "a" else at + 1 for axis, at in zip(block.axes, row, strict=True)]
                for row in places
            ]
            found[name] = [entry_name(name, row) for row in rows]
        return found

    @property
    def centre(self) -> Any:
        """The returns' mean, apart from anything that their lags add."""
        return self.mean.const if isinstance(self.mean, ConstantMean | VARMean) else 0.0

    @property
    def autoregression(self) -> VARMean | None:
        """The mean, if it has lags. Filters and estimates are given the returns less what those add."""
        return self.mean if isinstance(self.mean, VARMean) else None

    def with_lags_estimated(self, y: np.ndarray) -> Self:
        return changed(self, mean=self.mean.estimated(y)) if self.autoregression else self

    def unlagged(self, y: Any) -> Any:
        """The returns `(time, asset)`, less anything that their lags add."""
        return y - self.mean.from_lags(y) if self.autoregression else y

    def default_priors(self, scale: float) -> dict[str, Any]:
        """For returns whose typical size is `scale`. A prior applies to each entry of its block."""
        return {"const": priors.Normal(0.0, 100 * scale), "nu": priors.Exponential(0.1)}

    def __repr__(self) -> str:
        shown = []
        for field in dataclasses.fields(self):
            value = vars(self)[field.name]
            if any(map(np.ndim, jax.tree.leaves(value))):
                kind = "x".join(map(str, value.shape)) if hasattr(value, "shape") else type(value).__name__
                if field.repr:
                    shown.append(f"{field.name}=<{kind}>")
            elif field.repr and not isinstance(value, ZeroMean | Normal | None) and value != field.default:
                shown.append(f"{field.name}={value:.6g}" if isinstance(value, float) else f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"
