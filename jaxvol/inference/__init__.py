"""Estimation and sampling on plain arrays, for people who write JAX. The verbs are built from these."""

from jaxvol.inference.diagnostics import Diagnostics, diagnose
from jaxvol.inference.optimise import Optimum, maximise
from jaxvol.inference.space import Space
from jaxvol.inference.target import Target

__all__ = ["Diagnostics", "Optimum", "Space", "Target", "diagnose", "maximise"]
