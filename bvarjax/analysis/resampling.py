"""Leaving draws out, or weighting them, while every chain keeps its length."""

import numpy as np


def resample(weights: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """For each place, the draw that fills it, so that draws appear in proportion to their weights.

    This is systematic resampling. A draw that survives stays in its own place, and its further copies take the
    places of those that do not. With weights of zero and one, every draw of weight one survives.
    """
    count = len(weights)
    total = np.cumsum(weights, dtype=float)
    edges = np.minimum(np.floor(total * count / total[-1] + generator.random()), count)
    edges[total == total[-1]] = count
    copies = np.diff(edges, prepend=0).astype(int)
    source = np.arange(count)
    source[copies == 0] = generator.permutation(np.repeat(source, np.maximum(copies - 1, 0)))
    return source


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective number of draws, (Σw)² / Σw²."""
    return float(np.sum(weights) ** 2 / np.sum(np.square(weights, dtype=float)))
