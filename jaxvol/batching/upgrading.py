"""The keys of a checkpoint's entries, and the converter from format 1.

A key is a path of names. These are frozen: code may use new ones, but must go on reading these.

| Verb | Key | Holds |
| --- | --- | --- |
| any | `job` | The settings, and a hash of the data |
| `sample` | `method` | The method that `"auto"` chose, where releases have chosen differently |
| | `assets/<asset>` | An asset's finished posterior. Until then, the next four lie under this key |
| | `attempt-<n>/proposals` | Independent proposals, with their log density. Attempt 1 is on a finer grid than 0 |
| | `attempt-<n>/likelihoods` | Their likelihoods, slab by slab |
| | `joint-warmup`, `rounds` | Markov chains: any warm-up that they share, and then their draws |
| | `fallback/...` | The same for the sampler that took over when the grid failed |
| multivariate `sample` | `rounds` | The chains' draws |
| `learn` | `batches/<n>/pieces` | The n-th set of models of one structure, in order of their first member |
| `backtest` | `models/<model>/windows/<first>-<last>` | The answers of some windows, and their `rows` in the study |
| | `two scales` | That models with two time scales are on the grid. Without it they go on by particles |
| multivariate `backtest` | `models/<model>` | A model's answers. Until then, `refits` lies under this key |

Assets and models go by their places in the call. A loop has an entry for each finished pass, by number, and `state`.
In format 1 every name but `job`, `method` and `state` was a number, which counted loops in the order that they ran.
"""

from collections.abc import Callable, Mapping
from typing import Any

Load = Callable[[str], Any]


def key_in_format_2(key: str, job: Mapping[str, Any], load: Load) -> str | None:
    """The new key of an entry of format 1, or None if it is to be dropped. `load` reads entries by their old keys."""
    parts = key.split("/")
    if len(parts) == 1:
        return key
    if job["verb"] == "learn":
        batch, entry = parts
        return f"batches/{batch}/pieces/{entry}"
    # Only a univariate `sample` has the setting `paths`, and only a multivariate `backtest` has `weights`.
    if job["verb"] == "sample" and "paths" in job:
        return _of_posterior(parts, load)
    if job["verb"] == "sample":
        _, entry = parts
        return f"rounds/{entry}"
    if "weights" in job:
        return _of_covariance_study(parts)
    return _of_study(parts, load)


def _of_posterior(parts: list[str], load: Load) -> str:
    """An asset's loops came in pairs: proposals and their likelihoods, or a joint warm-up and the rounds."""
    if len(parts) == 2:
        return f"assets/{parts[1]}"
    _, asset, loop, entry = parts
    pair, place = divmod(int(loop), 2)
    (first_output,) = load(f"0/{asset}/{2 * pair}/0")
    # A joint warm-up records only whether there was one.
    if not isinstance(first_output, bool):
        name = ("proposals", "likelihoods")[place]
        return f"assets/{asset}/attempt-{pair}/{name}/{entry}"
    name = ("joint-warmup", "rounds")[place]
    if pair > 0:
        return f"assets/{asset}/fallback/{name}/{entry}"
    return f"assets/{asset}/{name}/{entry}"


def _of_covariance_study(parts: list[str]) -> str:
    if len(parts) == 2:
        return f"models/{parts[1]}"
    _, model, _, entry = parts
    return f"models/{model}/refits/{entry}"


def _of_study(parts: list[str], load: Load) -> str | None:
    """The chains of an unfinished group do not say whose window they belong to, so that group starts again."""
    if len(parts) > 2:
        return None
    model, group = parts
    rows = load(f"{model}/{group}")["rows"]
    return f"models/{model}/windows/{rows[0]}-{rows[-1]}"
