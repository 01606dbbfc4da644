"""The search for rotations: batches of weighted proposals for every draw, until enough meet the restrictions."""

from typing import NamedTuple

import numpy as np

from bvarjax.analysis.shocks import TIGHTEST, Facts
from bvarjax.core.errors import DrawsError
from bvarjax.core.on_demand import special
from bvarjax.core.var import chunks
from bvarjax.identify import guided
from bvarjax.identify.narrative import Narrative
from bvarjax.identify.rotations import Restricted

_FIRST_BATCH = 8
_SHARED_BATCH = 64  # With unequal tries, only the first batch is the same at every date of a path.
_KEPT_PER_DRAW = 8
_RARE = 0.01  # Below this acceptance rate, rotations are guided.
_HOPELESS = 200_000  # rotations, once a quarter of the tries are spent


class Found(NamedTuple):
    """For each draw, one of its rotations (n, shock), chosen in proportion to their weights, and the weights' sum."""

    rotations: np.ndarray
    weights: np.ndarray
    facts: Facts


class _Pool:
    """What each draw's accepted rotations add up to."""

    def __init__(self, problem: Restricted, narrative: Narrative | None, generator: np.random.Generator) -> None:
        self.problem, self.narrative, self.generator = problem, narrative, generator
        count, size, _ = problem.root.shape
        self.chosen = np.zeros((count, size, len(problem.order)))
        self.best, self.log_total, self.log_squares = np.full((3, count), -np.inf)
        self.tried, self.restricted, self.accepted = np.zeros((3, count))  # Guided rotations count by their chance.
        self.labels = problem.labels + (narrative.labels if narrative else [])
        self.counts = np.zeros((3, len(self.labels)))  # of each restriction: judged, failed, and to blame

    def uniform(self, draws: np.ndarray, tries: int) -> None:
        """Try uniform rotations that meet the zeros."""
        for part in chunks(len(draws), 4 * tries * (self.chosen[0].size + len(self.labels))):
            columns, log_volume = self.problem.propose(draws[part], tries, self.generator)
            held = self.problem.orient(draws[part], columns)
            self._count(held.reshape(log_volume.size, held.shape[-1]), 0)
            kept = held.all(axis=-1)
            owners = draws[part][np.nonzero(kept)[0]]
            self._add(
                owners,
                columns[:, kept],
                np.zeros(len(owners)),
                log_volume[kept],
                self.generator.gumbel(size=kept.shape)[kept],
            )
        self.tried[draws] += tries

    def guided(self, draws: np.ndarray, tries: int) -> None:
        """Try guided rotations, each of which stands for as many tries as it has candidates."""
        owners, size = np.repeat(draws, -(-tries // guided.CANDIDATES)), self.chosen.shape[1]
        for part in chunks(
            len(owners), 64 * size * (guided.CANDIDATES + size + len(self.labels) / self.chosen.shape[2])
        ):
            columns, log_chance, log_volume = guided.propose(self.problem, owners[part], self.generator)
            kept = np.isfinite(log_chance)
            noise = self.generator.gumbel(size=kept.sum())
            self._add(owners[part][kept], columns[:, kept], log_chance[kept], log_volume[kept], noise)
        np.add.at(self.tried, owners, 1)

    def _count(self, held: np.ndarray, first: int) -> None:
        """Note the failures. A restriction is most to blame where few others fail with it."""
        failed, own = ~held, slice(first, first + held.shape[1])
        self.counts[0, own] += len(held)
        self.counts[1, own] += failed.sum(axis=0)
        self.counts[2, own] += np.maximum(failed.sum(axis=1), 1.0) ** -2 @ failed

    def _add(
        self,
        owners: np.ndarray,
        columns: np.ndarray,
        log_chance: np.ndarray,
        log_volume: np.ndarray,
        gumbel: np.ndarray,
    ) -> None:
        """Take in rotations that meet the restrictions on responses."""
        log_weights, kept = log_chance - log_volume, np.ones(len(owners), bool)
        np.add.at(self.restricted, owners, np.exp(log_chance))
        if self.narrative and len(owners):
            held, log_odds = self.narrative.judge(owners, columns.transpose(1, 2, 0), self.generator)
            self._count(held, len(self.problem.labels))
            log_weights, kept = log_weights + log_odds, np.asarray(held.all(axis=1))
        owners, columns = owners[kept], columns[:, kept]
        log_weights = log_weights[kept] + self.problem.log_gradient_volume(owners, columns)
        np.add.at(self.accepted, owners, np.exp(log_chance[kept]))
        np.logaddexp.at(self.log_total, owners, log_weights)
        np.logaddexp.at(self.log_squares, owners, 2 * log_weights)
        # The largest log weight plus Gumbel noise is a choice in proportion to the weights.
        scores = log_weights + gumbel[kept]
        np.maximum.at(self.best, owners, scores)
        leading = scores == self.best[owners]
        self.chosen[owners[leading]] = columns[:, leading].transpose(1, 2, 0)

    def effective(self) -> np.ndarray:
        """Each draw's effective number of rotations."""
        return np.exp(2 * self.log_total - np.where(np.isfinite(self.log_squares), self.log_squares, 0.0))

    def settled(self) -> bool:
        """Whether the rotations' own noise is so small a part of the weights' spread that more would add little."""
        return bool(
            special.logsumexp(self.log_squares) < special.logsumexp(2 * self.log_total) - np.log(_KEPT_PER_DRAW)
        )

    def tightest(self) -> tuple[float, str]:
        """How often the restriction that is most to blame fails, and its text."""
        _, shares, blame = self.counts / np.maximum(self.counts[0], 1)
        return shares[blame.argmax()], self.labels[blame.argmax()]


def search(
    problem: Restricted, narrative: Narrative | None, generator: np.random.Generator, tries: int, equal_tries: bool
) -> Found:
    """Try rotations for every draw, in growing batches.

    Args:
        problem: The draws and the restrictions on their responses.
        narrative: The restrictions on their shocks, if any.
        generator: The source of rotations.
        tries: The most to try for one draw.
        equal_tries: Whether all draws get the same number, which makes their weights comparable. Otherwise a
            draw stops when it has enough of its own.
    """
    pool, active = _Pool(problem, narrative, generator), np.flatnonzero(problem.usable)
    first = done = min(_FIRST_BATCH if equal_tries else _SHARED_BATCH, tries)
    pool.uniform(active, done)
    if rare := pool.restricted.sum() < _RARE * pool.tried.sum() and tries > first:  # That batch was only a trial.
        trial, pool, done = pool, _Pool(problem, narrative, generator), 0
        pool.counts = trial.counts
    weighted = rare or any(problem.zeros) or bool(narrative and narrative.shares)
    while True:
        if not equal_tries:
            active = active[pool.effective()[active] < (_KEPT_PER_DRAW if weighted else 1) - 1e-9]
        elif pool.settled():
            break
        hopeless = not np.isfinite(pool.log_total).any() and 4 * done >= tries and done * len(active) >= _HOPELESS
        if done >= tries or not len(active) or hopeless:
            break
        batch = min(max(first, done // 2), tries - done, 4096)
        (pool.guided if rare else pool.uniform)(active, batch)
        done += batch
    share, tightest = pool.tightest()
    if not np.isfinite(pool.log_total).any():
        raise DrawsError(
            f"None of {done * len(active):,} rotations meets all the restrictions. The tightest, which fails in "
            f"{share:.0%} of those that come to it, is that {tightest}. Relax it, or raise tries."
        )
    facts = {"acceptance rate": float(np.mean((pool.accepted / np.maximum(pool.tried, 1))[problem.usable]))}
    if narrative:
        facts["narrative acceptance rate"] = float(pool.accepted.sum() / pool.restricted.sum())
    return Found(pool.chosen, np.exp(pool.log_total - pool.log_total.max()), facts | {TIGHTEST: tightest})
