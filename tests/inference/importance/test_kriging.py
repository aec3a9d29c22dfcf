import numpy as np

from jaxvol.inference.importance.kriging import Kernel, Kriging, tuned


def bent(points):
    first, second = points.T
    return np.column_stack([-np.cosh(0.6 * first) * 3 - (second - 0.3 * np.sin(first)) ** 2, np.tanh(first + second)])


def fitted(points):
    roughness = np.ones(len(points))
    return Kriging(tuned(Kernel.guess(2), points, roughness, bent(points)[:, :1], 10), points, roughness)


def test_it_matches_the_conditional_normal_written_out():
    rng = np.random.default_rng(0)
    known, wanted = rng.normal(size=(20, 2)), rng.normal(size=(5, 2))
    kernel = Kernel(3.0, 0.05, np.array([1.5, 4.0]))

    def covariance(one, other):
        terms = [[1, x, y, x * x, x * y, y * y] for x, y in (one, other)]
        return 9 / (1 + np.sum(((one - other) / kernel.lengths) ** 2) / 4) ** 2 + 900 * np.dot(*terms)

    points = np.vstack([known, wanted])
    whole = np.array([[covariance(one, other) for other in points] for one in points])
    gain = whole[20:, :20] @ np.linalg.inv(whole[:20, :20] + 0.05**2 * np.eye(20))
    prediction = Kriging(kernel, known, np.ones(20)).at(wanted)
    np.testing.assert_allclose(prediction.of(bent(known)), gain @ bent(known), atol=1e-6)
    variances = np.diag(whole[20:, 20:] - gain @ whole[:20, 20:]) + 0.05**2
    np.testing.assert_allclose(prediction.errors**2, variances, atol=1e-5)


def test_its_standard_errors_cover_its_errors_and_grow_away_from_the_points():
    rng = np.random.default_rng(1)
    known, near = 1.5 * rng.normal(size=(80, 2)), rng.normal(size=(500, 2))
    fit = fitted(known)
    prediction = fit.at(near)
    errors = np.abs(prediction.of(bent(known)) - bent(near))[:, 0]
    assert errors.mean() < 2e-3
    assert np.mean(errors < 3 * prediction.errors) > 0.97
    assert fit.at(np.array([[12.0, 12.0]])).errors[0] > 100 * np.median(prediction.errors)


def test_the_most_informative_points_are_spread_out_and_beat_random_ones():
    rng = np.random.default_rng(2)
    known, candidates = rng.normal(size=(15, 2)), 1.5 * rng.normal(size=(300, 2))
    fit = fitted(known)
    picked = fit.at(candidates).most_informative(np.arange(300), np.ones(300), 25)
    assert len(set(picked)) == 25

    def worst(rows):
        return Kriging(fit.kernel, np.vstack([known, candidates[rows]]), np.ones(40)).at(candidates).errors.max()

    assert worst(picked) < 0.3 * worst(np.arange(25))
