"""What every way of drawing one series' posterior is given, and gives back."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxvol.core.observations import Data
from jaxvol.filters.protocol import AbstractFilter
from jaxvol.inference.mcmc.protocol import ChainSizes, Plan
from jaxvol.inference.mcmc.storage import PathStore
from jaxvol.inference.space import Space
from jaxvol.models.protocols import AbstractModel


class Request(NamedTuple):
    """How much to sample.

    Attributes
    ----------
    chains, draws
        The number of chains, and the draws that each keeps.
    warmup, thin
        The warm-up steps, and the steps behind each draw. None means the sampler's own default.
    paths
        Which sampled paths to keep, as in `PathStore`.
    float32_first
        Whether a grid's first attempt may be in float32.
    interpolate
        Whether a grid's likelihood may be interpolated between draws.
    """

    chains: int
    draws: int
    warmup: int | None
    thin: int | None
    paths: str | int
    float32_first: bool
    interpolate: bool = False

    def sizes(self, plan: Plan) -> ChainSizes:
        """With the sampler's `plan` for whatever was not given."""
        warmup = plan.warmup if self.warmup is None else self.warmup
        return ChainSizes(self.chains, self.draws, warmup, self.thin or plan.thin)


class Run(NamedTuple):
    """Draws `(chain, draw, parameter)`, statistics `(chain, draw)`, and whether any grid passed its check."""

    vectors: np.ndarray
    stats: dict[str, np.ndarray]
    paths: PathStore | None
    info: dict[str, Any]
    accurate: bool

    def plain(self) -> dict[str, Any]:
        """As arrays and plain values, for a checkpoint or another process."""
        return self._asdict() | {"paths": None if self.paths is None else [self.paths.paths, self.paths.sums]}

    @staticmethod
    def from_plain(plain: dict[str, Any], request: Request) -> "Run":
        store = None
        if plain["paths"] is not None:
            store = PathStore(request.paths, request.chains, request.draws, plain["paths"][0].shape[-1])
            store.paths, store.sums = plain["paths"]
        return Run(**plain)._replace(paths=store)


class PosteriorJob(NamedTuple):
    """One series' posterior to draw. It is given the first `length` rows of `y`, and the rest is padding.

    `advance` is told each share of the work that is finished.
    """

    space: Space
    y: Data
    length: int
    rng: np.random.Generator
    request: Request
    advance: Callable[[float], None]


class AbstractMethod(eqx.Module):
    """A way to draw one series' posterior: by importance sampling, by PMMH, or by a sampler that takes steps."""

    @abc.abstractmethod
    def accepts(self, model: AbstractModel) -> bool:
        """Whether it can sample this model."""

    @abc.abstractmethod
    def run(self, job: PosteriorJob) -> Run:
        """The draws."""

    def has_path(self, model: AbstractModel) -> bool:
        """Whether it samples this model's hidden states too."""
        return False

    def proposes_independently(self, space: Space) -> bool:
        """Whether no proposal depends on where a chain is, so that all are held and evaluated at once."""
        return False

    def padding_filter(self) -> AbstractFilter | None:
        """The filter for whose shared programs the series should be padded, if any."""
        return None

    def caveat(self) -> str | None:
        """What to tell the user if it is not exact."""
        return None
