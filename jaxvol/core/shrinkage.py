"""Non-linear shrinkage of a covariance matrix."""

import numpy as np


def quadratic_inverse_shrinkage(sample: np.ndarray, degrees: int) -> np.ndarray:
    """Ledoit and Wolf's (2022) estimate, from a `sample` covariance with so many `degrees` of freedom.

    It keeps the eigenvectors and the trace. Each inverse eigenvalue is drawn towards its neighbours, by a smoothed
    form of Stein's rule.
    """
    size = len(sample)
    concentration = size / degrees
    eigenvalues, vectors = np.linalg.eigh(sample)
    rank = min(size, degrees)
    inverses = 1 / eigenvalues[-rank:]
    bandwidth = (min(concentration, 1 / concentration) ** 2 / size) ** 0.35
    others = inverses[:, None]
    # Its real part is the smoothed shrinker, and its imaginary part that one's Hilbert transform.
    transform = np.mean(others / (others - inverses - 1j * bandwidth * others), axis=0)
    if size <= degrees:
        shrunk = 1 / (inverses * np.abs(1 - concentration + concentration * transform) ** 2)
    else:
        of_null_space = np.full(size - rank, 1 / ((concentration - 1) * inverses.mean()))
        shrunk = np.r_[of_null_space, 1 / (inverses * np.abs(transform) ** 2)]
    return (vectors * shrunk * eigenvalues.sum() / shrunk.sum()) @ vectors.T
