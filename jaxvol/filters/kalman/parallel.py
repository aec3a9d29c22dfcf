"""Kalman filtering by associative scan, after Sarkka and Garcia-Fernandez (2021).

A stretch of time is summarised by the distribution of its last state given the state before it and its observations,
`N(gain x + offset, covariance)`, and by those observations' log density in that earlier state,
`score . x - x' information x / 2`. Two neighbouring summaries combine into one, in any order.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxvol.core.arrays import dot


class Stretch(NamedTuple):
    """The summary of a run of times, in the notation of the module's docstring."""

    gain: Array
    offset: Array
    covariance: Array
    score: Array
    information: Array


def filtered_moments(steps: Stretch) -> tuple[Array, Array]:
    """The filtered means and covariances, from each step's summary. The first step's gain must be 0."""
    combine = _combine_scalars if steps.gain.ndim == 1 else jax.vmap(_combine)
    whole = jax.lax.associative_scan(combine, steps)
    return whole.offset, whole.covariance


def _combine(early: Stretch, late: Stretch) -> Stretch:
    """The summary of the run `early` followed by the run `late`."""
    identity = jnp.eye(len(early.offset), dtype=early.offset.dtype)
    shrink = jnp.linalg.inv(identity + dot(early.covariance, late.information))
    onward = dot(late.gain, shrink)
    back = dot(shrink, early.gain).T
    return Stretch(
        dot(onward, early.gain),
        dot(onward, early.offset + dot(early.covariance, late.score)) + late.offset,
        dot(dot(onward, early.covariance), late.gain.T) + late.covariance,
        dot(back, late.score - dot(late.information, early.offset)) + early.score,
        dot(dot(back, late.information), early.gain) + early.information,
    )


def _combine_scalars(early: Stretch, late: Stretch) -> Stretch:
    shrink = 1 / (1 + early.covariance * late.information)
    onward = late.gain * shrink
    back = early.gain * shrink
    return Stretch(
        onward * early.gain,
        onward * (early.offset + early.covariance * late.score) + late.offset,
        onward * early.covariance * late.gain + late.covariance,
        back * (late.score - late.information * early.offset) + early.score,
        back * late.information * early.gain + early.information,
    )
