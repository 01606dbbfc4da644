"""Exact draws of normal vectors inside a box, by the minimax tilting of Botev (2017, doi:10.1111/rssb.12162).

The vector is root @ x with x standard normal and root lower triangular, so each x_k has an interval given those
before it. A proposal draws x_k from N(μ_k, 1) cut to that interval. Its log weight ψ(x; μ) is concave in x, and at
the saddle point (x*, μ*) it is bounded by ψ*, which is close enough for rejection to work far out in the tails.
"""

import numpy as np

from bvarjax.core.errors import DrawsError
from bvarjax.core.on_demand import special

_FIRST_TRIES = 8  # These also estimate the probability of the box.
_MOST_TRIES = 100_000
_NUMBERS = 2**21
_NEWTON_STEPS = 100
_TOLERANCE = 1e-7


def _lower_tail(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The sign that reflects each interval into the accurate tail, then log Φ at its upper end and its log mass."""
    sign = np.where(low > -high, -1.0, 1.0)
    below, above = (
        special.log_ndtr(np.minimum(sign * low, sign * high)),
        special.log_ndtr(np.maximum(sign * low, sign * high)),
    )
    return sign, above, above + np.log(-np.expm1(below - above))


def _moments(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The log mass, mean, and variance less one of a standard normal in each interval."""
    log_mass = _lower_tail(low, high)[2]
    at_low, at_high = (np.exp(-(end**2) / 2 - log_mass) / np.sqrt(2 * np.pi) for end in (low, high))
    mean = at_low - at_high
    ends = np.where(np.isfinite(low), low, 0.0) * at_low - np.where(np.isfinite(high), high, 0.0) * at_high
    return log_mass, mean, np.clip(ends - mean**2, -1.0, 0.0)


def _saddle(slopes: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """μ* and ψ* of each problem, by Newton's method with halving."""

    def evaluate(rows: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, tilt = np.split(point, 2, axis=1)
        centre = tilt + (slopes[rows] @ x[..., None])[..., 0]
        log_mass, mean, curvature = _moments(low[rows] - centre, high[rows] - centre)
        gradient = np.hstack([(mean[:, None] @ slopes[rows])[:, 0] - tilt, tilt - x + mean])
        return np.sum(log_mass + tilt**2 / 2 - x * tilt, axis=1), gradient, curvature

    (count, size), eye = low.shape, np.eye(low.shape[1])
    point, length = np.zeros((count, 2 * size)), np.ones((count, 1))
    value, gradient, curvature = evaluate(np.arange(count), point)
    for _ in range(_NEWTON_STEPS):
        rows = np.flatnonzero(~(np.abs(gradient).max(axis=1) < _TOLERANCE * (1 + np.abs(point).max(axis=1))))
        if not len(rows):
            return point[:, size:], value
        bent = curvature[rows, :, None] * slopes[rows]
        hessian = np.block([[slopes[rows].mT @ bent, bent.mT - eye], [bent - eye, eye * (1 + curvature[rows, None])]])
        trial = point[rows] - length[rows] * np.linalg.solve(hessian, gradient[rows, :, None])[..., 0]
        found = evaluate(rows, trial)
        better = np.sum(found[1] ** 2, axis=1) < np.sum(gradient[rows] ** 2, axis=1)
        length[rows, 0] = np.where(better, np.minimum(2 * length[rows, 0], 1.0), length[rows, 0] / 4)
        for kept, new in zip((point, value, gradient, curvature), (trial, *found), strict=True):
            kept[rows[better]] = new[better]
    raise DrawsError("The intervals lie too far out in some draws. Widen them, or allow more shocks.")


def _propose(
    generator: np.random.Generator, slopes: np.ndarray, low: np.ndarray, high: np.ndarray, tilt: np.ndarray, tries: int
) -> tuple[np.ndarray, np.ndarray]:
    """Proposals (problem, try, size), and their log weights."""
    x, log_weight = np.zeros((len(low), tries, low.shape[1])), np.zeros((len(low), tries))
    for k in range(low.shape[1]):
        own = tilt[:, k, None]
        centre = own + (x @ slopes[:, k, :, None])[..., 0]
        sign, above, log_mass = _lower_tail(low[:, k, None] - centre, high[:, k, None] - centre)
        share = generator.random(centre.shape) * np.exp(log_mass - above)
        x[..., k] = own + sign * special.ndtri_exp(above + np.log1p(-share))
        log_weight += log_mass + own**2 / 2 - own * x[..., k]
    return x, log_weight


def draw_in_box(
    generator: np.random.Generator, root: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each problem, a standard normal x given low < root @ x < high, and the log probability of that event.

    `root` is (problem, size, size), with a positive diagonal. The probability is an unbiased estimate.
    """
    diagonal = np.einsum("dii->di", root)
    slopes, low, high = np.tril(root / diagonal[..., None], -1), low / diagonal, high / diagonal
    tilt, bound = _saddle(slopes, low, high)
    out, rows, tries, done = np.empty(low.shape), np.arange(len(low)), _FIRST_TRIES, 0
    while len(rows):
        if done > _MOST_TRIES:
            raise DrawsError("The intervals are too hard to meet together. Widen them, or give fewer.")
        x, log_weight = _propose(generator, slopes[rows], low[rows], high[rows], tilt[rows], tries)
        if not done:
            log_probability = special.logsumexp(log_weight, axis=1) - np.log(tries)
        kept = generator.exponential(size=log_weight.shape) > bound[rows, None] - log_weight
        out[rows] = x[np.arange(len(rows)), kept.argmax(axis=1)]
        rows, done = rows[~kept.any(axis=1)], done + tries
        tries = max(min(done, _NUMBERS // max(len(rows) * low.shape[1], 1)), _FIRST_TRIES)
    return out, log_probability
