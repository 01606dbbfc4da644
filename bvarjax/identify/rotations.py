"""Rotations that meet sign and zero restrictions, and their importance weights.

The impact of shock j is L q_j, where L is the Cholesky factor of Σ and the q_j are orthonormal. Every restricted
response is then a row, known from the reduced form, times q_j.

Arias, Rubio-Ramírez and Waggoner draw q_j uniformly among the unit vectors that are orthogonal to the earlier
ones and to its zero rows M_j. Their target is the posterior of the structural parameters (A0, A+) on the surface
where the zeros z(A0, A+) hold, and they find the volume element between the two by numerical derivatives. By
the co-area formula it has a closed form:

    weight ∝ √det(Dz Dz') / Π_j √det(M_j P_j M_j'),

where P_j projects off the earlier q's. That surface measure depends on the units of the variables, so by
default it is taken in units of each error's posterior standard deviation. The paper takes the data's own.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bvarjax.analysis.long_run import long_run_multiplier
from bvarjax.analysis.responses import responses, series_responses
from bvarjax.analysis.selection import Selection
from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.var import VAR, chunks
from bvarjax.identify.exact import stable_draws
from bvarjax.identify.ratio import Ratio

LONG_RUN = math.inf


class Restriction(NamedTuple):
    """A response that must be positive (1), negative (-1) or zero (0)."""

    shock: str
    variable: str
    horizon: float
    sign: int

    def __str__(self) -> str:
        when = "in the long run" if self.horizon == LONG_RUN else f"at horizon {self.horizon}"
        return f"shock {self.shock!r} {('leaves unchanged', 'raises', 'lowers')[self.sign]} {self.variable!r} {when}"


class Restricted:
    """Restrictions on the draws at one date. `order` lists the shocks, those with the most zeros first."""

    def __init__(
        self,
        var: VAR,
        selection: Selection,
        sums: np.ndarray,
        restrictions: list[Restriction],
        order: list[str],
        bounds: Sequence[Ratio] = (),
        standardize: bool = True,
    ) -> None:
        self.order, self.lags, self.root = order, var.lags, np.linalg.cholesky(var.cov)
        self.signs = [[r for r in restrictions if r.shock == name and r.sign] for name in order]
        self.zeros = [[r for r in restrictions if r.shock == name and not r.sign] for name in order]
        self._names, seen = selection.names, selection.measurement(var)
        self.bounds = [[bound for bound in bounds if bound.shock == name] for name in order]
        self.labels = [*(str(r) for each in self.signs for r in each), *(b.label for each in self.bounds for b in each)]
        last = int(max([0, *(r.horizon for r in restrictions if r.horizon != LONG_RUN), *(b.horizon for b in bounds)]))
        numbers = self.root.size * (last + 1) * (1 + len(selection) / var.size)
        runtime.require_memory(numbers, "The restricted responses", "Restrict fewer horizons, or lower num_samples.")
        self.usable, self.facts = np.ones(len(self.root), bool), {}
        self._series = series_responses(var, seen, self.root, last, sums)
        last_zero = int(max((r.horizon for r in restrictions if r.horizon != LONG_RUN and not r.sign), default=0))
        unit = np.sqrt(np.einsum("dii->i", var.cov) / len(var.cov))[:, None] if standardize else 1.0
        self._own = responses(var, self.root, last_zero) / unit
        if any(r.horizon == LONG_RUN for r in restrictions):
            self.usable = stable_draws(var)
            self.facts = {"unstable draws": int((~self.usable).sum())}
            total = long_run_multiplier(var._replace(coefs=var.coefs * self.usable[:, None, None])) @ self.root
            self._series_total, self._own_total = seen.loadings @ total, total / unit
        none = self.root[..., :0]
        self.sign_rows = [np.dstack([none, *(r.sign * self._row(r) for r in signs)]) for signs in self.signs]
        self.zero_spaces = [self._zero_space(zeros) for zeros in self.zeros]

    def _row(self, restriction: Restriction) -> np.ndarray:
        """The restricted response to each Cholesky shock, (draw, n)."""
        series = self._names.get_loc(restriction.variable)
        if restriction.horizon == LONG_RUN:
            return self._series_total[:, series]
        return self._series[:, int(restriction.horizon), series]

    def _zero_space(self, zeros: list[Restriction]) -> tuple[np.ndarray, np.ndarray] | None:
        """An orthonormal basis of a shock's zero rows, (draw, n, zero), and log √det(M M')."""
        if not zeros:
            return None
        rows = np.stack([self._row(zero) for zero in zeros], axis=-1)
        basis, triangle = np.linalg.qr(rows)
        lengths = np.abs(np.einsum("dii->di", triangle))
        if (implied := (lengths <= 1e-12 * np.linalg.norm(rows, axis=1))[self.usable].any(axis=0)).any():
            raise ModelError(f"That {zeros[implied.argmax()]} follows from the model or from other zeros. Drop it.")
        return basis, np.log(np.where(self.usable[:, None], lengths, 1.0)).sum(axis=1)

    def propose(self, draws: np.ndarray, tries: int, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Rotations that meet the zeros, (shock, draw, try, n), and log Π_j √det(M_j P_j M_j'), (draw, try)."""
        columns = generator.standard_normal((len(self.order), len(draws), tries, self.root.shape[-1]))
        log_volume = np.zeros((len(draws), tries))
        for shock, space in enumerate(self.zero_spaces):
            if space is None:
                columns[shock] = orthonormal(columns[shock], list(columns[:shock]))[0]
                continue
            basis = space[0][draws]
            spanned: list[np.ndarray] = []
            log_volume += space[1][draws, None]
            for column in columns[: shock + 1]:
                direction, length = orthonormal(column - column @ basis @ basis.mT, spanned)
                spanned.append(direction)
                log_volume += np.log(length) if len(spanned) <= shock else 0.0
            columns[shock] = spanned[-1]
        return columns, log_volume

    def orient(self, draws: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Turn each shock, in place, the way that meets more of its signs; return which of `labels` hold."""
        held = []
        for column, rows in zip(columns, self.sign_rows, strict=True):
            values = column @ rows[draws]
            signs = np.sign(values)
            flip = np.where(signs.sum(axis=-1) + signs[..., :1].sum(axis=-1) / 2 < 0, -1.0, 1.0)[..., None]
            column *= flip
            held.append(values * flip > 0)
        held += [self.within_bounds(shock, draws, column) for shock, column in enumerate(columns)]
        return np.concatenate(held, axis=-1)

    def within_bounds(self, shock: int, draws: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Which of a shock's ratios hold for its candidates (draw, try, n), as (draw, try, ratio)."""
        held = np.empty((*column.shape[:2], len(self.bounds[shock])), bool)
        for i, bound in enumerate(self.bounds[shock]):
            series = [self._names.get_loc(name) for name in (bound.numerator, bound.denominator)]
            above, below = np.moveaxis(column @ self._series[draws, bound.horizon][:, series].mT, -1, 0)
            held[..., i] = (above / below >= bound.ends[0]) & (above / below <= bound.ends[1])
        return held

    def log_gradient_volume(self, draws: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """log √det(Dz Dz') for one rotation (shock, draw, n) of each of these draws, which may repeat."""
        zeros = [(shock, zero) for shock, each in enumerate(self.zeros) for zero in each]
        out = np.zeros(len(draws))
        for part in chunks(len(draws) * bool(zeros), len(zeros) * (self.lags + 1) * self._own[0].size):
            gradients = [self._gradient(zero, draws[part], columns[shock, part]) for shock, zero in zeros]
            jacobian = np.stack(gradients, axis=1).reshape(len(draws[part]), len(zeros), -1)
            out[part] = np.linalg.slogdet(jacobian @ jacobian.mT).logabsdet / 2
        return out

    def _gradient(self, zero: Restriction, draws: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The derivative of a response Θ_h[i, j] by A_0, ..., A_p, up to signs and a rotation: (draw, p + 1, n, n).

        By A_l[a, b] it is Σ_s Θ_{s-l}[a, j] Θ_{h-s}[i, b], and in the long run Θ_∞[a, j] Θ_∞[i, b] for every l.
        """
        series, size = self._names.get_loc(zero.variable), column.shape[-1]
        out = np.zeros((len(draws), self.lags + 1, size, size))
        if zero.horizon == LONG_RUN:
            return out + (self._own_total[draws] @ column[..., None] * self._series_total[draws, series, None])[:, None]
        horizon = int(zero.horizon)
        by_shock = (self._own[draws, : horizon + 1] @ column[:, None, :, None])[..., 0]
        of_series = self._series[draws, horizon::-1, series]
        for lag in range(min(self.lags, horizon) + 1):
            out[:, lag] = by_shock[:, : horizon + 1 - lag].mT @ of_series[:, lag:]
        return out


def orthonormal(vectors: np.ndarray, others: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The direction and length of the part of each vector that is orthogonal to these orthonormal ones."""
    for other in others:
        vectors = vectors - other * np.einsum("...i,...i->...", vectors, other)[..., None]
    length = np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
    return vectors / length[..., None], length
