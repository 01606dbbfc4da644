"""Rotations built one shock at a time, for restrictions that uniform rotations almost never meet together.

A shock's column is the direction of a standard normal vector, in the space that its zeros and the earlier columns
leave. Each sign is a half-space, so the vector is drawn coordinate by coordinate inside them (the simulator of Geweke,
Hajivassiliou and Keane), with the product of the intervals' probabilities as its weight. One of several such candidates
goes on, with their mean weight. The product over shocks is an unbiased estimate of the chance that a uniform rotation
meets the restrictions, so the target is that of plain rejection, and the shocks' costs add instead of multiplying.
"""

import numpy as np

from bvarjax.core.on_demand import special
from bvarjax.identify.rotations import Restricted, orthonormal

CANDIDATES = 8
_SPANNED = 1e-7  # What is left of a unit row that the earlier ones span.


def propose(
    problem: Restricted, draws: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One rotation (shock, draw, n) for each draw, its log chance, and log Π_j √det(M_j P_j M_j')."""
    columns = np.zeros((len(problem.order), len(draws), problem.root.shape[-1]))
    log_chance, log_volume = np.zeros((2, len(draws)))
    for shock, space in enumerate(problem.zero_spaces):
        spanned = list(columns[:shock])
        if space is not None:
            spanned, log_volume = list(np.moveaxis(space[0][draws], -1, 0)), log_volume + space[1][draws]
            for column in columns[:shock]:
                direction, length = orthonormal(column, spanned)
                spanned, log_volume = [*spanned, direction], log_volume + np.log(length)
        rows = problem.sign_rows[shock][draws]
        candidates, log_weights = _in_cone(rows.mT, spanned, generator)
        held = np.all(candidates @ rows > 0, axis=-1) & problem.within_bounds(shock, draws, candidates).all(axis=-1)
        log_weights = np.where(held, log_weights, -np.inf)
        chosen = candidates[np.arange(len(draws)), np.argmax(log_weights + generator.gumbel(size=held.shape), axis=1)]
        columns[shock] = orthonormal(chosen, spanned)[0]
        # Plain rejection turns a shock round where that helps, which doubles its chance.
        log_chance += special.logsumexp(log_weights, axis=1) - np.log(CANDIDATES) + np.log(2) * bool(rows.shape[-1])
    return columns, log_chance, log_volume


def _in_cone(
    rows: np.ndarray, spanned: list[np.ndarray], generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted normal vectors (draw, candidate, n) orthogonal to `spanned`, and positive on the rows that are free."""
    (count, signs, size), each = rows.shape, np.arange(len(rows))
    vectors, log_weights = generator.standard_normal((count, CANDIDATES, size)), np.zeros((count, CANDIDATES))
    rows = rest = rows / np.linalg.norm(rows, axis=-1, keepdims=True)
    for direction in spanned:
        vectors, rest = (array - (array @ direction[..., None]) * direction[:, None] for array in (vectors, rest))
    fixed = np.zeros(vectors.shape)
    for _ in range(min(signs, size - len(spanned))):
        lengths = np.sqrt(np.einsum("drn,drn->dr", rest, rest))
        row = lengths.argmax(axis=1)
        length = np.where(lengths[each, row] > _SPANNED, lengths[each, row], np.inf)[:, None]
        direction = rest[each, row] / length
        log_mass = special.log_ndtr((fixed @ rows[each, row, :, None])[..., 0] / length) * np.isfinite(length)
        fixed -= (
            special.ndtri_exp(log_mass - generator.exponential(size=log_mass.shape))[..., None] * direction[:, None]
        )
        log_weights += log_mass
        vectors, rest = (array - (array @ direction[..., None]) * direction[:, None] for array in (vectors, rest))
    return fixed + vectors, log_weights
