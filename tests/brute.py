"""The SV extensions' likelihoods by plain Monte Carlo over whole paths, written from their equations alone."""

import numpy as np
from scipy import signal, stats

import jaxvol as jv

PATHS = 200_000


def vector(model, name):
    return np.array([value for key, value in model.params.items() if key.partition("[")[0] == name])


def from_partials(partials):
    """Up to order 2."""
    return np.array(partials if len(partials) < 2 else [partials[0] * (1 - partials[1]), partials[1]])


def moving_average(weights, noise, rng):
    """The filter with these `weights`, after an endless past of other noise."""
    length, past = (
        len(noise),
        np.array([weights[time + 1 :][: len(weights) - len(noise)] for time in range(len(noise))]),
    )
    before = rng.multivariate_normal(np.zeros(length), past @ past.T, PATHS, method="eigh").T
    return before + signal.lfilter(weights[:length], 1, noise, axis=0)


def log_variances(model, noise, rng):
    """`(time, path)`, from innovations `(scale, time, path)`. Also the regimes, if there are any."""
    own, length, impulse = model.params, noise.shape[1], np.eye(1, 60_000)[0]
    if isinstance(model, jv.RandomWalkSV):
        return own["mu"] + 2 * rng.standard_normal(PATHS) + own["sigma"] * np.cumsum(noise[0], axis=0), None
    if isinstance(model, jv.LongMemorySV):
        return own["mu"] + own["sigma"] * moving_average(np.asarray(model.response(60_000)), noise[0], rng), None
    if isinstance(model, jv.SwitchingSV):
        count, levels = len(vector(model, "gap")) + 1, own["mu"] + np.r_[0, np.cumsum(vector(model, "gap"))]
        matrix = np.zeros((count, count))
        matrix[~np.eye(count, dtype=bool)] = vector(model, "switch")
        matrix += np.diag(1 - matrix.sum(axis=1))
        regimes = [rng.choice(count, PATHS, p=np.linalg.matrix_power(matrix, 10_000)[0])]
        path = [levels[regimes[0]] + own["sigma"] / np.sqrt(1 - own["phi"] ** 2) * noise[0, 0]]
        for time in range(1, length):
            regimes.append((rng.random((PATHS, 1)) > np.cumsum(matrix, axis=1)[regimes[-1], :-1]).sum(axis=1))
            path.append(
                levels[regimes[-1]] + own["phi"] * (path[-1] - levels[regimes[-1]]) + own["sigma"] * noise[0, time]
            )
        return np.array(path), np.array(regimes)
    if isinstance(model, jv.SmoothTransitionSV):
        low, high = vector(model, "low"), vector(model, "high")
        weights = signal.lfilter([own["sigma"]], np.r_[1, -from_partials((low + high) / 2)], impulse)
        path = list(moving_average(weights, rng.standard_normal((5, PATHS)), rng))
        for time in range(1, length):
            weight, lags = (
                1 / (1 + np.exp(-own["speed"] * (path[-model.delay] - own["threshold"]))),
                path[::-1][: len(low)],
            )
            centre = (1 - weight) * (from_partials(low) @ lags) + weight * (from_partials(high) @ lags)
            path.append(centre + (weight - 0.5) * own["shift"] + own["sigma"] * noise[0, time])
        return own["mu"] + np.array(path[4:]), None
    total, scales = own["mu"], len(noise)
    for scale, (phi, sigma) in enumerate(zip(vector(model, "phi"), vector(model, "sigma"), strict=True)):
        partial, theta = (np.split(vector(model, name), scales)[scale] for name in ("partial", "theta"))
        weights = signal.lfilter(
            sigma * np.r_[1, -from_partials(-theta)], np.r_[1, -from_partials([phi, *partial])], impulse
        )
        total = total + moving_average(weights, noise[scale], rng)
    return total, None


def weighted_paths(model, y, volume=None):
    """Each path's likelihood, and its variances, regimes and jumps. The last two days of `y` must be NaN."""
    rng, whole, model = np.random.default_rng(0), model, getattr(model, "model", model)
    own, shape = model.params, (len(y), PATHS)
    noise = rng.standard_normal((len(vector(model, "sigma")), *shape))
    (path, regimes), rho = log_variances(model, noise, rng), vector(model, "rho")
    lean = np.tensordot(rho, np.roll(noise, -1, axis=1) if model.leverage == "lagged" else noise, 1) if len(rho) else 0
    scale, jumps = np.exp(path / 2), np.zeros(shape)
    if "nu" in own:
        scale = scale * np.sqrt((own["nu"] - 2) / rng.chisquare(own["nu"], shape))
    if "concentration" in own:
        sticks = np.r_[stats.beta.ppf(vector(model, "stick"), 1, own["concentration"]), 1]
        shares, spread = sticks * np.r_[1, np.cumprod(1 - sticks[:-1])], vector(model, "spread")
        scale = scale * np.sqrt(rng.choice(spread, shape, p=shares) / (shares @ spread))
    added = 0
    if "jump_rate" in own:
        jumps = (rng.random(shape) < own["jump_rate"]) * rng.normal(own["jump_mean"], own["jump_sd"], shape)
        added = own["jump_rate"] * (own["jump_sd"] ** 2 + (1 - own["jump_rate"]) * own["jump_mean"] ** 2)
    centre = own.get("const", 0) + own.get("premium", 0) * np.exp(path / 2) + jumps + scale * lean
    terms = stats.norm.logpdf(y[:, None], centre, scale * np.sqrt(1 - rho @ rho))
    if volume is not None:
        counts = stats.poisson.logpmf(
            np.nan_to_num(volume / whole.unit).round()[:, None], whole.m0 + whole.m1 * np.exp(path)
        )
        terms += np.where(np.isnan(volume)[:, None], 0, counts - np.log(whole.unit))
    return np.exp(np.nansum(terms, axis=0)), np.exp(path) + added, regimes, jumps


def average(weights, values):
    """The weighted mean along the last axis, and its standard error."""
    shares = weights / weights.sum()
    mean = values @ shares
    return mean, np.sqrt((values - mean[..., None]) ** 2 @ shares**2)
