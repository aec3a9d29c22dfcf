"""Drawing parameters from their prior."""

from typing import Any

import jax
import numpy as np

from jaxvol.batching.running import run_batch
from jaxvol.core.errors import ModelError
from jaxvol.core.limits import is_within
from jaxvol.inference.space import Space

_MOST_ROUNDS = 200
_MASS_DRAWS = 2**17
_NO_MASS = "Almost none of the prior's mass is where the parameters may lie."


def draw_prior(space: Space, rng: np.random.Generator, count: int) -> np.ndarray:
    """Full parameter vectors, a row a draw. Truncation is by rejection."""
    kept = []
    for _ in range(_MOST_ROUNDS):
        kept.append(_survivors(space, rng, max(count, 1024)))
        if sum(map(len, kept)) >= count:
            return np.concatenate(kept)[:count]
    raise ModelError(_NO_MASS)


def prior_mass(space: Space, rng: np.random.Generator) -> tuple[float, float]:
    """What the prior's density integrates to, after truncation and fixing, and the relative error of that."""
    survivors = _survivors(space, rng, _MASS_DRAWS)
    if not len(survivors):
        raise ModelError(_NO_MASS)
    model = space.model.from_vector(survivors[0])
    # A joint prior whose parameters are all fixed is a constant factor.
    held = [joint.log_prob(model) for joint in space.joint if set(joint.covers(model)).isdisjoint(space.names)]
    kept = len(survivors) / _MASS_DRAWS
    return kept * float(np.exp(sum(held))), ((1 - kept) / len(survivors)) ** 0.5


def _survivors(space: Space, rng: np.random.Generator, count: int) -> np.ndarray:
    """Those of `count` untruncated prior draws that satisfy every constraint, as full parameter vectors."""
    assert space.priors is not None
    model = space.model
    vectors = np.tile(list(model.params.values()), (count, 1))
    for index, prior in zip(space.free, space.priors, strict=True):
        if prior is not None:
            vectors[:, index] = prior.draw(rng, count)
    for joint in space.joint:
        places = [model.names.index(name) for name in joint.covers(model)]
        if set(places).isdisjoint(space.free):
            continue
        if not set(places) <= set(space.free):
            raise ModelError(f"Cannot draw from a {type(joint).__name__} prior with only some of its parameters fixed.")
        vectors[:, places] = joint.draw(rng, count, len(places))
        if joint.transforms(model):
            vectors = np.array(run_batch(_natural, vectors, joint, model, vectorize=True, chunk=1024), float)
    inside = np.all([space.ranges[index].contains(vectors[:, index]) for index in space.free], axis=0)
    return vectors[inside & run_batch(_possible, vectors, space, vectorize=True, chunk=1024)]


def _natural(vector: Any, joint: Any, model: Any) -> Any:
    return joint.natural(model.from_vector(vector)).to_vector()


def _possible(vector: Any, space: Space) -> Any:
    model = space.model.from_vector(vector)
    return jax.numpy.isfinite(space.log_prior(model)) & is_within(model)
