"""A rolling study by a recursive model's posterior predictive.

Its presample values differ from window to window, so windows cannot share a pool. Each starts from the last one's
proposal instead.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logsumexp

from jaxvol.core.arrays import take
from jaxvol.filters.recursion import Recursion
from jaxvol.forecasting.ahead import Question, forecast_batch
from jaxvol.forecasting.windows import Study
from jaxvol.inference.independent import build_target, evaluator
from jaxvol.inference.pool import Pool
from jaxvol.inference.space import Space


def sample_windows(study: Study, space: Space, ess: int, seed: int, advance: Callable[[int], None]) -> None:
    """Weight a pool for each distinct estimation window, and forecast from every origin that uses it."""
    rows = np.flatnonzero(study.status == "ok")
    changes = (np.diff(study.windows.asset[rows]) != 0) | (np.diff(study.windows.estimated[rows]) != 0)
    begin, before = None, -1
    for own in np.split(rows, np.flatnonzero(changes) + 1) if len(rows) else []:
        asset, start, estimated, _ = take(study.windows, own[0])
        y, rng = study.series(own[:1], estimated[None])[0], np.random.default_rng([seed, int(asset), int(estimated)])
        evaluate = evaluator(space.model, Recursion(), y, rough=False)
        pool = Pool(build_target(space, Recursion(), y), evaluate, rng, begin if asset == before else None)
        pool.grow(effective=ess, most=30 * ess + 2048)
        begin, before, used = pool.proposal_for(0), int(asset), pool.weights[:, 0] > 1e-9
        weights, vectors = pool.weights[used, 0], pool.draws.vectors[used]
        for row in own[:, None]:
            known = study.windows.known[row]
            shared = study.series(row, known), estimated[None] - start, known - start, study.targets(row)
            questions = Question(vectors, *(np.broadcast_to(one, (len(vectors), *one.shape[1:])) for one in shared))
            outlook, _ = forecast_batch(space.model, questions, study.horizons, seed=seed)
            study.variance[row] = weights @ outlook.variance
            study.log_score[row] = logsumexp(outlook.log_score, b=weights[:, None], axis=0)
        study.vectors[own], study.ess[own] = weights @ vectors, pool.effective_sizes()[0]
        study.status[own] = np.where(study.ess[own] >= ess, "ok", "low-ess")
        advance(len(own))
