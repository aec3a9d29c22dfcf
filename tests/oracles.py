"""Slow, plain implementations that share no code with the package."""

import numpy as np
from scipy import linalg, special, stats


def error_density(errors, nu):
    return stats.norm.pdf(errors) if nu is None else stats.t.pdf(errors, nu, scale=np.sqrt(1 - 2 / nu))


def dense_sv(y, mu, phi, sigma, nu=None, rho=None, nodes=400, span=None):
    """SV by brute-force quadrature: the log-likelihood, the nodes, and the predicted, filtered and smoothed laws."""
    sd = sigma / np.sqrt(1 - phi**2)
    h = np.linspace(*(span or (mu - 10 * sd, mu + 10 * sd)), nodes)
    step, centre = h[1] - h[0], mu + phi * (h - mu)

    def normal(loc, scale):
        return np.exp(-0.5 * ((h - loc[:, None]) / scale) ** 2) * step / (scale * np.sqrt(2 * np.pi))

    plain = normal(centre, sigma)

    def kernel(value):
        if rho is None or np.isnan(value):
            return plain
        e, scale = value * np.exp(-h / 2), sigma * np.sqrt(1 - rho**2)
        if nu is None:
            return normal(centre + sigma * rho * e, scale)
        # Given e, the t's mixing precision is gamma.
        points, weights = special.roots_genlaguerre(40, (nu - 1) / 2)
        parts = [normal(centre + sigma * rho * e * np.sqrt(2 * g / (nu - 2 + e**2)), scale) for g in points]
        return np.tensordot(weights / weights.sum(), parts, 1)

    emissions = np.nan_to_num(error_density(y[:, None] * np.exp(-h / 2), nu) * np.exp(-h / 2), nan=1.0)
    law, loglik, predicted, filtered = stats.norm.pdf(h, mu, sd) * step, 0.0, [], []
    for value, emission in zip(y, emissions, strict=True):
        predicted.append(law)
        loglik += np.log(law @ emission)
        filtered.append(law * emission / (law @ emission))
        law = filtered[-1] @ kernel(value)
    smoothed, message = [filtered[-1]], np.ones(nodes)
    for time in range(len(y) - 2, -1, -1):
        message = kernel(y[time]) @ (emissions[time + 1] * message)
        message /= message.max()
        smoothed.insert(0, filtered[time] * message / (filtered[time] @ message))
    return loglik, h, np.array(predicted), np.array(filtered), np.array(smoothed)


def log_domain_sv(y, mu, phi, sigma, nu=None, rho=None):
    """SV by quadrature in logarithms, which no shock can underflow: the log-likelihood and each day's variances.

    The grid is fixed, fine, and reaches far past every state that could explain a return.
    """
    spread = sigma * np.sqrt(1 - (rho or 0) ** 2)
    stationary = sigma / np.sqrt(1 - phi**2)
    sizes = np.log(y[np.isfinite(y)] ** 2)
    lowest = min(mu, np.quantile(sizes, 0.2)) - 6 - 6 * stationary
    highest = max(mu, sizes.max()) + 6 + 6 * stationary
    step = min(spread / 1.5, 0.08)
    h = np.arange(lowest, highest, step)
    centre = mu + phi * (h - mu)

    def log_normal(loc, scale):
        return -0.5 * ((h - loc[:, None]) / scale) ** 2 + np.log(step / (scale * np.sqrt(2 * np.pi)))

    def log_kernel(value):
        if rho is None or np.isnan(value):
            return log_normal(centre, sigma)
        e = value * np.exp(-h / 2)
        if nu is None:
            return log_normal(centre + sigma * rho * e, spread)
        points, weights = special.roots_genlaguerre(12, (nu - 1) / 2)
        normals = [e * np.sqrt(2 * point / (nu - 2 + e**2)) for point in points]
        parts = np.array([log_normal(centre + sigma * rho * normal, spread) for normal in normals])
        return special.logsumexp(parts, axis=0, b=(weights / weights.sum())[:, None, None])

    errors = y[:, None] * np.exp(-h / 2)
    densities = stats.norm.logpdf(errors) if nu is None else stats.t.logpdf(errors, nu, scale=np.sqrt(1 - 2 / nu))
    emissions = np.where(np.isnan(errors), 0, densities - h / 2)
    kernels = [log_kernel(value) for value in y] if rho else [log_kernel(np.nan)] * len(y)
    predicted = [log_normal(np.array([mu]), stationary)[0]]
    for emission, kernel in zip(emissions[:-1], kernels, strict=False):
        predicted.append(special.logsumexp((predicted[-1] + emission)[:, None] + kernel, axis=0))
    later = [np.zeros(len(h))]
    for emission, kernel in zip(emissions[:0:-1], kernels[-2::-1], strict=True):
        later.insert(0, special.logsumexp(kernel + emission + later[0], axis=1))

    predicted = np.array(predicted)
    joint = {"predicted": predicted, "filtered": predicted + emissions, "smoothed": predicted + emissions + later}
    variances = {kind: special.softmax(logs, axis=1) @ np.exp(h) for kind, logs in joint.items()}
    return special.logsumexp(joint["filtered"][-1]), variances


def dense_laplace(y, mu, phi, sigma):
    seen, squares = ~np.isnan(y), np.nan_to_num(y) ** 2
    covariance = sigma**2 / (1 - phi**2) * linalg.toeplitz(phi ** np.arange(len(y)))
    precision, h = np.linalg.inv(covariance), np.full(len(y), mu)
    for _ in range(30):
        curvature = precision + np.diag(squares * np.exp(-h) / 2)
        h = h + np.linalg.solve(curvature, (squares * np.exp(-h) - seen) / 2 - precision @ (h - mu))
    joint = np.nansum(stats.norm.logpdf(y, 0, np.exp(h / 2))) + stats.multivariate_normal.logpdf(h - mu, cov=covariance)
    return joint - np.linalg.slogdet(curvature / (2 * np.pi))[1] / 2


def garch_variances(shocks, omega, alpha, beta, presample=None):
    level = np.nanmean(shocks**2) if presample is None else presample
    squares, variances = [level] * len(alpha), [level] * len(beta)
    for shock in shocks:
        variance = omega + sum(a * squares[-lag] for lag, a in enumerate(alpha, 1))
        variance += sum(b * variances[-lag] for lag, b in enumerate(beta, 1))
        variances.append(variance)
        squares.append(variance if np.isnan(shock) else shock**2)
    return np.array(variances[len(beta) :])


def dense_gaussian(system, y):
    """A time-varying linear system as one joint normal: the log-likelihood, and the smoothed mean and covariance."""
    m0, p0, c, f, q, d, h, r = map(np.asarray, system)
    length, size = len(y), len(m0)
    lift = np.eye(length * size)
    for time in range(1, length):
        lift[time * size : (time + 1) * size, (time - 1) * size : time * size] = -f[time - 1]
    lift = np.linalg.inv(lift)
    mean, covariance = lift @ np.concatenate([m0, *c[:-1]]), lift @ linalg.block_diag(p0, *q[:-1]) @ lift.T
    seen = ~np.isnan(y.ravel())
    loading, noise = linalg.block_diag(*h)[seen], linalg.block_diag(*r)[np.ix_(seen, seen)]
    error, spread = (y - d).ravel()[seen] - loading @ mean, loading @ covariance @ loading.T + noise
    gain = np.linalg.solve(spread, loading @ covariance).T
    loglik = stats.multivariate_normal.logpdf(error, cov=spread)
    return loglik, (mean + gain @ error).reshape(length, size), covariance - gain @ loading @ covariance


def diagonal_blocks(covariance, size):
    return np.array([covariance[i : i + size, i : i + size] for i in range(0, len(covariance), size)])


def random_system(rng, length, states=3, assets=2):
    def covariances(size):
        roots = rng.normal(size=(length, size, size))
        return roots @ roots.transpose(0, 2, 1) + 0.1 * np.eye(size)

    state = rng.normal(size=(length, states)), 0.5 * rng.normal(size=(length, states, states)), covariances(states)
    seen = rng.normal(size=(length, assets)), rng.normal(size=(length, assets, states)), covariances(assets)
    y = rng.normal(size=(length, assets))
    y[3], y[5, 0], y[-1, 1] = np.nan, np.nan, np.nan
    return (rng.normal(size=states), covariances(states)[0], *state, *seen), y
