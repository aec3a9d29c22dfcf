"""Each likelihood against plain NumPy loops or dense Gaussians."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from panels import panel, with_gaps
from scipy import linalg, optimize, special, stats

import jaxvol as jv
from jaxvol.core.distributions.elliptical import Dense, LowRank
from jaxvol.core.matrices import normalised, repaired
from jaxvol.core.spectral import Spectrum

Y = panel().to_numpy()[:40]
R = np.array([[1, 0.5, -0.3], [0.5, 1, 0.1], [-0.3, 0.1, 1]])
A, B = np.array([[0.3, 0.05, 0], [-0.1, 0.2, 0], [0, 0.1, 0.25]]), 0.9 * np.eye(3) + 0.02
LOADINGS = np.array([[0.9, 0], [0.6, 0.4], [-0.3, 0.5]])


def garch(series):
    variance, found = 0.1 + 0.9 * np.mean(series**2, axis=0), []
    for shock in series:
        found.append(variance)
        variance = 0.1 + 0.1 * shock**2 + 0.8 * variance
    return np.array(found)


def recursion(first, following, series=Y):
    found = [first]
    for shock in series[:-1]:
        found.append(following(found[-1], np.outer(shock, shock)))
    return np.array(found)


def with_margins(correlations):
    sizes = garch(Y) ** 0.5
    return correlations * sizes[:, None] * sizes[..., None]


def latent_factors():
    variance, found = np.ones(2), []
    for shock in Y:
        found.append(LOADINGS * variance @ LOADINGS.T + 0.5 * np.eye(3))
        gain = (LOADINGS * variance).T @ np.linalg.inv(found[-1])
        variance = 0.1 + 0.2 * ((gain @ shock) ** 2 + variance - np.diag(gain @ LOADINGS) * variance) + 0.7 * variance
    return np.array(found)


MARGIN, S = jv.GARCH(omega=0.1, alpha=0.1, beta=0.8), Y.T @ Y / len(Y)
PORTFOLIO = {"portfolios": np.full((3, 1), 1 / 3), "loadings": LOADINGS[:, :1], "residual": 0.4 * R}
OBSERVED = {
    "ccc": (jv.CCC(MARGIN, correlation=R), lambda: with_margins(R)),
    "dcc-t": (
        jv.DCC(MARGIN, target=1.2 * R, a=0.1, b=0.8, errors=jv.StudentT(6)),
        lambda: with_margins(
            normalised(recursion(1.2 * R, lambda q, o: 0.12 * R + 0.1 * o + 0.8 * q, Y / garch(Y) ** 0.5))
        ),
    ),
    "bekk-full": (
        jv.BEKK("full", omega=0.1 * R, a=A, b=B),
        lambda: recursion(0.1 * R + A @ S @ A.T + B @ S @ B.T, lambda h, o: 0.1 * R + A @ o @ A.T + B @ h @ B.T),
    ),
    "bekk": (
        jv.BEKK(omega=0.1 * R, a=np.diag(A), b=0.9),
        lambda: recursion(
            0.1 * R + (np.outer(np.diag(A), np.diag(A)) + 0.81) * S,
            lambda h, o: 0.1 * R + np.outer(np.diag(A), np.diag(A)) * o + 0.81 * h,
        ),
    ),
    "bekk-scalar": (
        jv.BEKK("scalar", target=R, a=0.3, b=0.9),
        lambda: recursion(0.1 * R + 0.9 * S, lambda h, o: 0.1 * R + 0.09 * o + 0.81 * h),
    ),
    "vech": (
        jv.DiagonalVech(floor=R, alpha=A @ A.T, beta=0.8),
        lambda: recursion(R + A @ A.T * S / 0.2, lambda h, o: 0.2 * R + A @ A.T * o + 0.8 * h),
    ),
    "mewma": (jv.MultivariateEWMA(decay=0.9), lambda: recursion(S, lambda h, o: 0.9 * h + 0.1 * o)),
    "factor-arch": (
        jv.FactorARCH(MARGIN, **PORTFOLIO),
        lambda: garch(Y.mean(axis=1))[:, None, None] * np.outer(LOADINGS[:, 0], LOADINGS[:, 0]) + 0.4 * R,
    ),
    "ogarch": (
        jv.OGARCH(MARGIN, portfolios=np.linalg.inv(B).T, loadings=B, residual=0),
        lambda: B * garch(Y @ np.linalg.inv(B).T)[:, None] @ B.T,
    ),
    "latent-factor-arch": (jv.LatentFactorARCH(loadings=LOADINGS, variances=0.5, alpha=0.2, beta=0.7), latent_factors),
}


@pytest.mark.parametrize("name", OBSERVED)
def test_a_recursion_matches_a_plain_loop(name, x64):
    model, expected = OBSERVED[name]
    laws = [
        stats.multivariate_t(None, own * 4 / 6, 6) if name.endswith("-t") else stats.multivariate_normal(None, own)
        for own in expected()
    ]
    assert jv.loglik(model, Y) == pytest.approx(sum(law.logpdf(y) for law, y in zip(laws, Y, strict=True)), abs=1e-9)


@pytest.mark.parametrize("size", [3, 7])
def test_the_laws_integrate_a_missing_return_out(size, x64):
    rng = np.random.default_rng(0)
    loadings, own, y = (
        rng.normal(size=(size, 2)),
        rng.uniform(0.5, 1, size),
        np.append(np.nan, rng.normal(size=size - 1)),
    )

    def dense(loadings):
        return loadings @ loadings.T + jnp.diag(own)

    densities = (
        lambda loadings: LowRank(loadings, own).log_prob(y),
        lambda loadings: Dense(dense(loadings)).log_prob(y),
        lambda loadings: jax.scipy.stats.multivariate_normal.logpdf(y[1:], 0 * y[1:], dense(loadings)[1:, 1:]),
    )
    *ours, (value, slope) = jax.jit(lambda at: [jax.value_and_grad(one)(at) for one in densities])(loadings)
    for one in ours:
        np.testing.assert_allclose(np.append(*one), np.append(value, slope), atol=1e-10)


@pytest.mark.parametrize("size", [2, 3, pytest.param(4, marks=pytest.mark.slow), 6])
def test_matrix_functions_and_their_slopes_match_scipy(size, x64):
    halves = np.random.default_rng(0).normal(size=(50, size, size)) / 2
    matrices, change = np.vstack([halves + halves.mT, 0 * halves[:1]]), halves[0] + halves[0].T
    found = jax.jit(jax.vmap(lambda at: jax.jvp(lambda own: Spectrum.of(own).exp(0.7), (at,), (change,))))(matrices)
    for matrix, *own in zip(matrices, *found, strict=True):
        np.testing.assert_allclose(own, linalg.expm_frechet(0.7 * matrix, 0.7 * change), atol=1e-8)


def test_a_repaired_matrix_is_highams():
    nearest = repaired(np.array([[1.0, 1, 0], [1, 1, 1], [0, 1, 1]]))
    np.testing.assert_allclose(nearest[0], [1, 0.7607, 0.1573], atol=1e-4)


def test_laplace_and_qml_match_dense_gaussians(x64):
    model = jv.CorrelatedSV(mu=[0.1, -0.3, 0], phi=[0.9, 0.5, 0.7], sigma=0.4, correlation=R, shock_correlation=R)
    y = with_gaps(model, panel()[:12]).to_numpy()
    phi, seen, days = np.asarray(model.phi), np.isfinite(y), np.arange(len(y))
    later = np.maximum(days[:, None] - days, 0)[:, None, :, None]
    prior = (
        0.16
        * (R / (1 - np.outer(phi, phi)))[:, None]
        * phi[:, None, None] ** later
        * phi ** later.transpose(2, 1, 0, 3)
    )
    prior, mean, kept = prior.reshape(y.size, -1), np.tile(model.mu, len(y)), np.ix_(seen.ravel(), seen.ravel())

    noise = np.kron(np.eye(len(y)), 2 * np.arcsin(R) ** 2)
    quasi = stats.multivariate_normal(mean[seen.ravel()] + special.digamma(0.5) + np.log(2), (prior + noise)[kept])
    assert jv.loglik(model, y, method="kalman") == pytest.approx(quasi.logpdf(np.log(y[seen] ** 2)), abs=1e-9)

    def loss(h):
        normal, own = jax.scipy.stats.multivariate_normal.logpdf, h[seen.ravel()]
        errors = normal(y[seen] * jnp.exp(-own / 2), 0 * own, np.kron(np.eye(len(y)), R)[kept])
        return own.sum() / 2 - errors - normal(h, mean, prior)

    hessian = jax.jit(jax.hessian(loss))
    mode = optimize.minimize(
        jax.jit(jax.value_and_grad(loss)), mean, jac=True, hess=hessian, method="trust-exact", tol=1e-9
    )
    expected = -mode.fun - np.linalg.slogdet(hessian(mode.x) / (2 * np.pi))[1] / 2
    assert jv.loglik(model, y, method="laplace") == pytest.approx(expected, abs=1e-7)
