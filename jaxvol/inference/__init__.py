"""Estimation and sampling on plain arrays, for people who write JAX. The verbs are built from these."""

from typing import TYPE_CHECKING

from jaxvol.core.lazy import lazy_exports

if TYPE_CHECKING:
    from jaxvol.inference.diagnostics.convergence import Diagnostics, diagnose
    from jaxvol.inference.diagnostics.stationarity import geweke, heidelberger_welch
    from jaxvol.inference.gibbs.sv.blocks import RandomBlocks
    from jaxvol.inference.gibbs.sv.conditionals import GibbsPosition
    from jaxvol.inference.gibbs.sv.mixture import Mixture, NormalFFBS
    from jaxvol.inference.gibbs.sv.single_site import JPR, Independence, RandomWalk, SingleMove
    from jaxvol.inference.gibbs.sv.sweep import GibbsInfo, GibbsState
    from jaxvol.inference.mcmc.hamiltonian import HMC, NUTS
    from jaxvol.inference.mcmc.pmmh import PMMH
    from jaxvol.inference.mcmc.protocol import AbstractSampler
    from jaxvol.inference.optimise.single import Optimum, maximise
    from jaxvol.inference.sequential.liu_west import LiuWest
    from jaxvol.inference.sequential.sufficient import ParticleLearning, Storvik
    from jaxvol.inference.space import Space
    from jaxvol.inference.target import Target

__getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "HMC",
    "JPR",
    "NUTS",
    "PMMH",
    "AbstractSampler",
    "Diagnostics",
    "GibbsInfo",
    "GibbsPosition",
    "GibbsState",
    "Independence",
    "LiuWest",
    "Mixture",
    "NormalFFBS",
    "Optimum",
    "ParticleLearning",
    "RandomBlocks",
    "RandomWalk",
    "SingleMove",
    "Space",
    "Storvik",
    "Target",
    "diagnose",
    "geweke",
    "heidelberger_welch",
    "maximise",
]
