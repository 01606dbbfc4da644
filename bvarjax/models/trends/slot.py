"""Trends as a part of the assembled VAR: their prior, their steps of a sweep, and their future.

In Del Negro, Giannone, Giannoni and Tambalotti (2017)    Here
y = Λ τ + c, and τ is a random walk                       `_RandomWalks.declare`
The simulation smoother for τ and the missing values      `_RandomWalks.update`, by a banded precision
The covariance of the trends' steps                       `_RandomWalks.move`; without `step_df` it is diagonal
The cycle's VAR                                           The other slots, on `_RandomWalks.about`

The likelihood conditions on the first `lags` rows, as it does without trends, so the first cycles need no prior.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from bvarjax.core.coordinates import Markov
from bvarjax.core.design import Design, lagged
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import ANCHOR, Dims, Estimate, Settings, without_closed_forms
from bvarjax.core.hyper import Optimize
from bvarjax.core.marks import expanded, start_of
from bvarjax.core.model import Problem
from bvarjax.core.observations import Observations
from bvarjax.core.reduced import ReducedForm
from bvarjax.core.sampler import Context, CurrentVAR, Precision
from bvarjax.core.shapes import Dated, Key, Now, Params, Scalar
from bvarjax.core.spec import with_values
from bvarjax.core.trace import Trace
from bvarjax.core.types import Coords
from bvarjax.inference.metropolis import HyperState, metropolis
from bvarjax.models.missing.block import Gaps
from bvarjax.models.missing.integrand import log_of_first_rows
from bvarjax.models.trends.block import Path, Spreads, Stretch, Walks
from bvarjax.models.trends.calibration import crude, rows_a_year
from bvarjax.models.trends.reduced import STEP_COV, TrendForm, next_means
from bvarjax.models.trends.trends import Trends, by_trend
from bvarjax.models.var.slots import Data, _Mean, default_settings
from bvarjax.numerics import distributions, linalg, random
from bvarjax.numerics.distributions import InverseWishart, Normal
from bvarjax.numerics.either_library import Noise
from bvarjax.numerics.var_cells import table_of
from bvarjax.priors.scales import stationary

_KNOT_YEARS = (0.0, 1.5, 6.0)  # The moves of trend_sd hold the path fixed this far apart; zero is at every row.
_SWEEPS, _SETTLING_SWEEPS = 5000, 50
_StretchOf = Callable[[Path, Array], Stretch]


class TrendState(NamedTuple):
    """The path, and the two hyperparameters with the proposal scales of each of their moves."""

    path: Path
    trend_sd: Float[Array, " trends"]
    anchor_sd: Float[Array, " anchors"]
    trend_steps: Float[Array, "moves trends"]
    anchor_steps: Float[Array, "2 anchors"]
    step_cov: Float[Array, "trends trends"] | None = None  # None if the steps are independent

    def spreads(self, walks: Walks) -> Spreads:
        """What the hyperparameters amount to in the data's units."""
        return _spreads(walks, self.trend_sd, self.anchor_sd, self.step_cov)


class _RandomWalks(_Mean):
    """Its share of the data is `Walks`.

    Attributes:
        constants: Whether a series that loads on no trend has a constant mean.
    """

    trends: Trends
    lags: int
    constants: bool

    # Binding to the data.

    def variables(self, observations: Observations) -> Observations:
        series = observations.series
        own = series[self.trends.structure(series).loadings.index]
        own.attrs = series.attrs
        return dataclasses.replace(observations, series=own)

    def bind(
        self, var: Callable[[Observations], Problem], complete: Observations, given: pd.DataFrame, padding: int
    ) -> tuple[Problem, Self]:
        structure, table, trends = self.trends.structure(given), complete.series, self.trends
        names, anchors = structure.loadings.columns, given[list(structure.anchors.values())]
        untrended = structure.untrended if self.constants else structure.untrended[:0]
        loadings = np.hstack([structure.loadings, np.eye(table.shape[1])[:, table.columns.get_indexer(untrended)]])
        guess, year, moving = crude(table, anchors, loadings, structure), rows_a_year(table.index), len(names)
        unit = by_trend("units", trends.units, guess.unit[:moving], names)
        start = Normal(
            *(
                np.r_[by_trend(name, getattr(trends, name), usual[:moving], names), usual[moving:]]
                for name, usual in (("start_mean", guess.path[0]), ("start_sd", guess.spread))
            )
        )
        by_row = anchors.fillna(0.0).to_numpy(), 1.0 * anchors.notna().to_numpy(), np.ones((len(table), 1)), guess.path
        values, seen, real, path = (np.pad(each, ((0, padding), (0, 0))) for each in by_row)
        chosen = np.eye(loadings.shape[1])[structure.anchored]
        noise_unit, step_unit = unit[structure.anchored], unit / np.sqrt(year)
        walks = Walks(
            loadings, start, step_unit, values, seen, chosen, noise_unit, real[:, 0], path, np.array(1.0 * year)
        )

        problem = var(dataclasses.replace(complete, series=table - guess.path @ loadings.T))
        problem.model.check_changing_data()
        design = lagged(table.to_numpy(), self.lags, False, complete.exog.to_numpy()).padded(padding)
        data = problem.data._replace(design=design, calibration=stationary(problem.data.calibration), mean=walks)
        dims, coords = _layout(len(untrended) > 0), {"trend": names, "initial_time": table.index[: self.lags]}
        coords |= {dim: labels for dim, labels in ((ANCHOR, anchors.columns), ("untrended", untrended)) if len(labels)}
        if trends.step_df is not None:
            dims[STEP_COV], coords["trend2"] = ("trend", "trend2"), names
        dims, coords = problem.dims | dims, problem.coords | coords
        constants = problem.constants | {"trend_loadings": loadings[:, :moving], "trend_units": unit}
        constants |= {"trend_step_units": step_unit}
        defaults = _defaults(problem.defaults, dims, coords)
        return Problem(problem.model, data, dims, coords, defaults, constants=constants), self._bound(walks)

    def _bound(self, walks: Walks) -> Self:
        """Without names. There is no closed form to optimise on, so `Optimize` climbs the marginal likelihood."""
        values = {}
        for name, count in ("trend_sd", len(walks.step_unit)), ("anchor_sd", len(walks.noise_unit)):
            value = expanded(name, getattr(self.trends, name), count) if count else None
            values[name] = dataclasses.replace(value, exact=True) if isinstance(value, Optimize) else value
        return dataclasses.replace(self, trends=with_values(Trends(step_df=self.trends.step_df), values))

    def check_only_series(self, data: Data) -> None:
        if data.mean.anchors.shape[1]:
            raise ModelError(
                "Pure functions take trends without anchors. Make the anchor a series that loads on its trend."
            )

    def beside(self, data: Data, gaps: Gaps | None) -> Data:
        return data._replace(mean=data.mean.beside(gaps, self.lags))

    # The densities.

    def _values(self) -> tuple[Array, Array]:
        trend_sd, anchor_sd = start_of(self.trends.trend_sd), start_of(self.trends.anchor_sd)
        return jnp.asarray(trend_sd), jnp.zeros(0) if anchor_sd is None else jnp.asarray(anchor_sd)

    def _step_prior(self, walks: Walks, trend_sd: Array) -> InverseWishart:
        df = cast(float, self.trends.step_df)
        return InverseWishart(jnp.diag(trend_sd * walks.step_unit) * math.sqrt(df - len(trend_sd) - 1), df)

    def _declared_spreads(self, trace: Trace, walks: Walks) -> Spreads:
        trend_sd, anchor_sd = trace.resolved(self)._values()
        cov = None if self.trends.step_df is None else trace.sample(STEP_COV, self._step_prior(walks, trend_sd))
        return _spreads(walks, trend_sd, anchor_sd, cov)

    def declare(self, trace: Trace, data: Data, var: CurrentVAR) -> CurrentVAR:
        walks, moving = data.mean, len(data.mean.step_unit)
        root = linalg.invert_lower(self._declared_spreads(trace, walks).step_whitener)
        mean, sd = (jnp.split(jnp.asarray(each), [moving]) for each in walks.start)

        def walk(name: str, dates: int, mean: Array, first_root: Array) -> Array:
            law = Markov(mean[None], first_root[None], root[None], jnp.ones((1, 1)))
            return trace.sample(name, distributions.Path(law, dates, (moving,)), noncentred=True)

        first = walk("initial_trends", self.lags, mean[0], jnp.diag(sd[0]))
        later = walk("trends", len(data.design.y), first[-1], root)
        constants = trace.sample("constant_means", Normal(mean[1], sd[1])) if len(sd[1]) else jnp.zeros(0)
        path = jnp.hstack([jnp.vstack([first, later]), jnp.tile(constants, (len(walks.real), 1))])
        trace.derived["recent_means"] = (path @ walks.loadings.T)[: -self.lags - 1 : -1].ravel()
        trace.derived["mean_step_root"] = walks.loadings[:, :moving] @ root
        return walks.shifted(var, data.design, path)

    def log_integral(self, trace: Trace, var: CurrentVAR, data: Data, gaps: Gaps | None) -> Scalar:
        walks, design = data.mean, data.design
        spreads = self._declared_spreads(trace, walks)
        values, log_volume = walks.conditionals(var, spreads, design, gaps).peak()
        series, path, cycle = walks.split(walks.cells.write(walks.table(design, gaps), values), design)
        total = var.log_likelihood(cycle) + walks.log_prior(path, spreads) + walks.log_anchors(path, spreads)
        return (
            total + log_volume + (0.0 if gaps is None else log_of_first_rows(gaps, gaps.cells.read(series), self.lags))
        )

    # The sampler.

    def init(self, key: Key, data: Data, context: Context) -> TrendState:
        starts = zip(jax.random.split(key), self._values(), ("trend_sd", "anchor_sd"), strict=True)
        speed, noise = (HyperState.start(k, v, context.hyperpriors.get(name)).value for k, v, name in starts)
        steps = jnp.full((len(_KNOT_YEARS), len(speed)), -1.5), jnp.full((2, len(noise)), -1.5)
        cov = None if self.trends.step_df is None else jnp.diag(speed * data.mean.step_unit) ** 2
        return TrendState(jnp.asarray(data.mean.crude), speed, noise, *steps, cov)

    def settled(self, key: Key, own: TrendState, data: Data, gaps: Gaps | None) -> tuple[TrendState, Dated] | None:
        """Where series share trends, a chain starts from the model in which the cycles are independent white noise.

        From a smoother guess it can stay for thousands of sweeps where a survey's cycle has a root near one.
        """
        design, (size, count) = data.design, data.mean.loadings.shape
        if size <= count:
            return None

        def sweep(carry: tuple[TrendState, Dated], key: Key) -> tuple[tuple[TrendState, Dated], None]:
            cycle = (carry[1] - carry[0].path @ data.mean.loadings.T)[self.lags :]
            whitener = jnp.diag((design.mask @ cycle**2 / design.mask.sum()) ** -0.5)
            var = CurrentVAR(jnp.zeros((1, design.columns.count, size)), Precision(whitener[None]))
            return self.update(key, carry[0], var, data, gaps), None

        return jax.lax.scan(sweep, (own, table_of(design)), jax.random.split(key, _SETTLING_SWEEPS))[0]

    def about(self, own: TrendState | None, data: Data, design: Design) -> Design:
        return data.mean.cycle(design, data.mean.crude if own is None else own.path)

    def shifted(self, own: TrendState, data: Data, var: CurrentVAR) -> CurrentVAR:
        return data.mean.shifted(var, data.design, own.path)

    def update(
        self, key: Key, own: TrendState, var: CurrentVAR, data: Data, gaps: Gaps | None
    ) -> tuple[TrendState, Dated]:
        walks, design = data.mean, data.design
        laws = walks.conditionals(var, own.spreads(walks), design, gaps)
        table = walks.cells.write(walks.table(design, gaps), laws.from_noise(random.normal(key, laws.sd.shape)))
        series, path, _ = walks.split(table, design)
        return own._replace(path=path), series

    def move(self, key: Key, own: TrendState, var: CurrentVAR, data: Data, context: Context) -> TrendState:
        walks, (trend_key, anchor_key) = data.mean, jax.random.split(key)

        def moves(key: Key, own: TrendState, name: str, stretch_of: _StretchOf, ways: Array) -> TrendState:
            def one(carry: tuple[Path, Array], inputs: tuple[Key, Array, Array]) -> tuple[tuple[Path, Array], Array]:
                (path, value), (key, log_step, way) = carry, inputs
                stretch = stretch_of(path, way)
                of_change = stretch.log_density(walks, var, data.design, path)

                def log_density(new: Array) -> tuple[Scalar, None]:
                    return of_change(new / value - 1, own._replace(**{name: new}).spreads(walks)), None

                move = metropolis(key, value, log_step, log_density, context.hyperpriors[name], context.gain, 2)
                return (stretch.applied(path, move.value / value - 1), move.value), move.log_step

            steps = name.replace("_sd", "_steps")
            inputs = jax.random.split(key, len(ways)), getattr(own, steps), ways
            (path, value), log_steps = jax.lax.scan(one, (own.path, getattr(own, name)), inputs)
            return own._replace(path=path, **{name: value, steps: log_steps})

        def between_knots(path: Path, spacing: Array) -> Stretch:
            parts, free = walks.between_knots(path, spacing)
            return Stretch(parts, jnp.eye(parts.shape[1], path.shape[1]), free)

        def from_anchors(path: Path, share: Array) -> Stretch:
            parts = share * walks.seen * (path @ walks.anchored.T - walks.anchors)
            return Stretch(parts, walks.anchored, share * walks.seen.sum(axis=0))

        if own.step_cov is not None:
            own = self._with_step_cov(trend_key, own, walks, context)
        elif "trend_sd" in context.hyperpriors:
            spacings = jnp.maximum(jnp.round(jnp.array(_KNOT_YEARS) * walks.year), 1).astype(int)
            own = moves(trend_key, own, "trend_sd", between_knots, spacings)
        if "anchor_sd" in context.hyperpriors:
            own = moves(anchor_key, own, "anchor_sd", from_anchors, jnp.array([0.0, 1.0]))
        return own

    def _with_step_cov(self, key: Key, own: TrendState, walks: Walks, context: Context) -> TrendState:
        """Draw the steps' covariance from its inverse Wishart, and move any sampled `trend_sd` given that."""
        (cov_key, move_key), steps = jax.random.split(key), walks.steps(own.path)
        scale_root, df = self._step_prior(walks, own.trend_sd)
        posterior = InverseWishart(linalg.cholesky(scale_root**2 + steps.T @ steps), df + walks.real[1:].sum())
        cov, start = posterior.draw(cov_key), HyperState(own.trend_sd, (own.trend_steps[0],))

        def log_density(trend_sd: Array) -> tuple[Scalar, None]:
            return self._step_prior(walks, trend_sd).log_prob(cov), None

        speed, _ = start.moved(move_key, log_density, context.hyperpriors.get("trend_sd"), context.gain)
        return own._replace(
            step_cov=cov, trend_sd=speed.value, trend_steps=own.trend_steps.at[0].set(speed.log_steps[0])
        )

    def params(self, own: TrendState, context: Context) -> Params:
        trends, constants = jnp.split(own.path, [len(own.trend_sd)], axis=1)
        found = {"trends": trends[self.lags :], "initial_trends": trends[: self.lags]}
        found |= {"constant_means": constants[0]} if constants.size else {}
        found |= {} if own.step_cov is None else {STEP_COV: own.step_cov}
        return found | {name: getattr(own, name) for name in ("trend_sd", "anchor_sd") if name in context.hyperpriors}

    # After the fit.

    def transition(self, now: Now, noise: Noise) -> Now:
        return next_means(now, noise)

    def finish(self, estimate: Estimate) -> Estimate:
        return without_closed_forms(estimate)

    def reduced(self, var: ReducedForm) -> ReducedForm:
        return TrendForm(var, [str(trend) for trend in self.trends.anchors or ()])


def _spreads(walks: Walks, trend_sd: Array, anchor_sd: Array, step_cov: Array | None) -> Spreads:
    if step_cov is None:
        return Spreads(jnp.diag(1 / (trend_sd * walks.step_unit)), anchor_sd * walks.noise_unit)
    return Spreads(linalg.invert_lower(linalg.cholesky(step_cov)), anchor_sd * walks.noise_unit)


def _layout(constants: bool) -> Dims:
    dims: Dims = dict.fromkeys(("trend_sd", "trend_units", "trend_step_units"), ("trend",))
    dims |= {"trends": ("time", "trend"), "initial_trends": ("initial_time", "trend")}
    dims |= {"trend_loadings": ("variable", "trend"), "anchor_sd": (ANCHOR,)}
    return dims | ({"constant_means": ("untrended",)} if constants else {})


def _defaults(usual: Settings, dims: Dims, coords: Coords) -> Settings:
    """At least as many sweeps as the same VAR without trends would run, and no more draws than it would keep."""
    kept = [each for name, each in dims.items() if name != "cov" and set(each) <= coords.keys()]
    own = default_settings(kept, coords, dated=True)
    draws = own.num_samples if usual.num_warmup < own.num_warmup else min(own.num_samples, usual.num_samples)
    sweeps = max(_SWEEPS, usual.num_samples * usual.thin)
    return Settings.keeping(draws, sweeps, max(own.num_warmup, usual.num_warmup))
