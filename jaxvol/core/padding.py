"""Padding series to a few lengths, so that they share compiled programs."""

import numpy as np


def bucket(length: int) -> int:
    """The padded length for a series: at most a quarter longer, and shared by many lengths."""
    step = max(128, 2 ** (length.bit_length() - 3))
    return -(-length // step) * step


def pad(values: np.ndarray, length: int) -> np.ndarray:
    """Extend the last axis with NaN, which every filter skips."""
    padded = np.full((*values.shape[:-1], length), np.nan)
    padded[..., : values.shape[-1]] = values
    return padded
