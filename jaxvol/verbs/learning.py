"""`learn`."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxvol.batching.job import job
from jaxvol.batching.journal import section
from jaxvol.batching.placement import resolve_placement
from jaxvol.batching.progress import progress_bar
from jaxvol.core.errors import ModelError
from jaxvol.core.parameters import array_name
from jaxvol.inference.sequential.runner import begin, feed
from jaxvol.inference.space import Space
from jaxvol.models.protocols import AbstractLatent, AbstractModel
from jaxvol.results import Learned
from jaxvol.verbs import methods
from jaxvol.verbs.checks import check_models, check_seed, for_each_model, prepare
from jaxvol.verbs.inputs import read_inputs
from jaxvol.verbs.tracing import refusing_tracers
from jaxvol.verbs.workloads import check_particle_memory


@refusing_tracers("jv.pure.filter")
def learn(
    model: Any,
    y: Any,
    *,
    method: Any = "auto",
    prior: Mapping[str, Any] | None = None,
    particles: int | None = None,
    seed: int | None = None,
    fixed: Mapping[str, Any] | Sequence[str] | None = None,
    x: Any = None,
    realized: Any = None,
    zeros: str = "auto",
    dtype: Any = None,
    devices: Any = None,
    memory: int | str | None = None,
    checkpoint: str | os.PathLike | None = None,
    progress: bool | None = None,
) -> Any:
    """Learn a latent model's parameters and state one return at a time, with nothing from later returns.

    Parameters
    ----------
    model
        A model or a short name, or a mapping or a list of them. Models that differ only in their values run as one
        batch, and `prior` and `fixed` apply to each model that has the parameter.
    y
        The returns: `MarketData`, a series, or a table with time first and a column an asset. NaN is missing.
    method
        `"particle-learning"`, which is the default where it applies, `"storvik"`, `"liu-west"` or a configured learner.
    prior
        Priors from `jv.priors`, by name, that replace the model's defaults. Every prior must be proper.
    particles
        The number of particles. By default, 20,000.
    seed
        The seed of the random numbers. By default, 0.
    fixed
        Values, by name, at which to hold some parameters, or the names of those to hold at the model's own.
    x
        What the model reads beside the returns, a row a return: its regressors, the mean's first, or else its measure,
        such as the volume. For several series, a mapping from `"regressors"` and the measures' names.
    realized
        Each day's realized variance, in the returns' squared units: a series, a column an asset, a table of measures,
        or the range `"parkinson"`, `"garman-klass"` or `"rogers-satchell"`. By default the data's own realized column,
        or for a model that needs a measure and has none, Parkinson's range.
    zeros
        `"keep"`, `"missing"`, or `"auto"`, under which a latent model treats many zero returns as missing, and warns.
    dtype
        `"float64"` or, the default on a TPU, `"float32"`.
    devices
        A count, a platform or a list. By default the work is spread over every device that JAX sees.
    memory
        A limit on the batches on each device, such as `"2GB"`.
    checkpoint
        A file to which progress is saved as the run goes. The same call carries on from it, to the same numbers.
    progress
        By default, in a terminal or a notebook, a call that lasts over two seconds says what it is doing. False
        silences that, and True shows it anywhere.

    Returns
    -------
    Learned or dict
        The posterior after every return. For several models, one by name, ready for `compare`.

    Examples
    --------
    >>> returns = jv.datasets.sp500().returns.iloc[-100:]
    >>> learned = jv.learn("sv", returns, prior={"mu": jv.priors.Normal(0, 1)})
    >>> len(learned.log_evidence)
    100
    """
    several = isinstance(model, Mapping | list | tuple)
    named = check_models("learn", model)
    seed = check_seed(seed)
    placement = resolve_placement(devices, memory, progress)
    if isinstance(fixed, str | list | tuple | set):
        fixed = dict.fromkeys([fixed] if isinstance(fixed, str) else fixed)
    priors: list[Any] = for_each_model("prior", prior, named) if several else [prior]
    held: list[Any] = for_each_model("fixed", fixed, named) if several else [fixed]
    jobs: dict[Any, Learned] = {}
    batches: dict[tuple, list[tuple[Any, int]]] = defaultdict(list)
    for (name, member), its_prior, its_fixed in zip(named.items(), priors, held, strict=True):
        if not isinstance(member, AbstractLatent):
            raise ModelError(
                f"learn needs a latent model such as jv.SV(), not {member!r}. Use fit or sample, and .update."
            )
        space = Space.for_sampling(member, its_prior, _at_own_values(member, its_fixed))
        label, learner = methods.choose("learn", methods.LEARN, member, method, space)
        learner = learner if particles is None else learner.with_particles(particles)
        inputs = read_inputs([member], y, realized, x)
        sample, notes = prepare(member, inputs, zeros, dtype, placement, estimating=False)
        check_particle_memory(member, learner.particles * len(notes) * len(named), parameters=len(space.free))
        jobs[name] = Learned(member, sample, methods.state_filter(member), notes, label, learner, space, [], [])
        batches[learner, jax.tree.structure(space), member.names] += [(name, asset) for asset in range(len(notes))]

    def settings() -> dict[str, Any]:
        learners = [one._learner for one in jobs.values()]
        samples = [one._sample.identity() for one in jobs.values()]
        given = {"models": list(named.values()), "method": learners, "prior": priors, "fixed": held, "seed": seed}
        return {"verb": "learn", **given, "data": samples[0]["data"], "zeros": [one["zeros"] for one in samples]}

    total = sum(one._sample.known(asset) for one in jobs.values() for asset in range(len(one.assets)))
    with job(placement, sample.dtype, settings, checkpoint), progress_bar(progress, "Learning", total) as advance:
        for number, ((learner, *_), items) in enumerate(batches.items()):
            spaces = [jobs[name]._space for name, _ in items]
            series = [jobs[name]._sample.series[asset][: jobs[name]._sample.known(asset)] for name, asset in items]
            populations = [
                begin(learner, space, rows[0], np.random.default_rng([seed, asset]))
                for space, rows, (_, asset) in zip(spaces, series, items, strict=True)
            ]
            with section(f"batches/{number}"):
                fed = feed(learner, spaces, populations, series, advance)
            for (name, _), (population, record) in zip(items, fed, strict=True):
                jobs[name]._each_population.append(population)
                jobs[name]._each_record.append(record)
    for result in jobs.values():
        result._warn_if_unconverged()
    return jobs if several else next(iter(jobs.values()))


def _at_own_values(model: AbstractModel, fixed: Any) -> Any:
    """A name without a value is held where the model has it."""
    if not isinstance(fixed, Mapping):
        return fixed
    params = model.params.items()
    return {
        key: [one for name, one in params if key in (name, array_name(name))] if value is None else value
        for key, value in fixed.items()
    }
