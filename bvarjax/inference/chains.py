"""The one chain runner: warm-up, thinning, chunks and threads. `lengths.py` decides how far it runs.

One compiled program serves every number of draws, thinning and seed. Python calls it for a fraction of a second
at a time, which moves the progress bar, lets Ctrl-C through, and bounds memory by the kept draws. A sweep's
random numbers depend only on its chain and its number, so the chunks never show in the results.
"""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from bvarjax.core import runtime
from bvarjax.core.errors import ModelError
from bvarjax.core.estimate import Settings
from bvarjax.core.hyper import Hyperprior, Sample
from bvarjax.core.marks import marked
from bvarjax.core.model import Model, Problem
from bvarjax.core.program import Program
from bvarjax.core.sampler import Context, Sampler
from bvarjax.core.types import AnyArray, ModelData, SamplerState, Values
from bvarjax.inference.states import States, matched, named, stacked
from bvarjax.numerics import random

_CHUNK_SECONDS = 0.25
_CHUNK_NUMBERS = 2**18
_CHUNK_DRAWS = 250
_SURELY_FITS = 2**24


class Chain(NamedTuple):
    """What defines one chain, as a pytree of arrays."""

    model: Model
    data: ModelData
    hyperpriors: dict[str, Hyperprior]
    seed: ArrayLike
    number: AnyArray
    num_warmup: ArrayLike

    @classmethod
    def of(cls, problem: Problem, tuned: Model, settings: Settings, number: int = 0) -> "Chain":
        """A chain of `tuned`, which is `problem.model` with numbers for hyperparameters."""
        counts = np.array([settings.seed, number, settings.num_warmup], np.int64)
        return cls(tuned, problem.data, marked(problem.model, Sample), *counts)

    @property
    def samples(self) -> bool:
        """Whether there is a chain to run. A model may instead make its draws on demand."""
        return self.model.sampler(Context(self.hyperpriors)) is not None

    def sampler(self, gain: Array | float = 0.0) -> Sampler:
        """The model's sampler, adapting at this rate."""
        sampler = self.model.sampler(Context(self.hyperpriors, gain))
        assert sampler is not None
        return sampler

    def keys(self) -> Array:
        """The key of the start, and the key of the sweeps."""
        return jax.random.split(jax.random.fold_in(random.key(self.seed), self.number))


def start(chain: Chain) -> SamplerState:
    """The chain's first state."""
    state = chain.sampler().init(chain.keys()[0], chain.data)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), state)


def adaptation_gain(sweeps: Array) -> Array:
    """How fast proposals adapt after so many sweeps of warm-up."""
    return (1.0 + sweeps) ** -0.5


def advance(
    chain: Chain, state: SamplerState, done: Array, count: Array, stride: Array, until: Array | None = None
) -> tuple[SamplerState, dict[str, Array], Array]:
    """Continue after sweep `done`: `count` times, run `stride` sweeps and record the state.

    The records fill the first `count` rows of buffers whose fixed length is the most that `count` may be. The last
    result says whether the last record is finite. No sweep is made after `until`, which lets chains under vmap that
    have less to do wait for the others.
    """
    key, record = chain.keys()[1], chain.sampler().record
    shapes = jax.eval_shape(record, state, chain.data)
    capacity = min(max(_CHUNK_NUMBERS // sum(shape.size for shape in shapes.values()), 1), _CHUNK_DRAWS)

    def sweep(number: Array, state: SamplerState) -> SamplerState:
        gain = jnp.where(number < chain.num_warmup, adaptation_gain(number), 0.0)
        return chain.sampler(gain).sweep(jax.random.fold_in(key, number), state, chain.data)

    def keep(row: Array, carry: tuple[SamplerState, dict[str, Array]]) -> tuple[SamplerState, dict[str, Array]]:
        last = done + (row + 1) * stride
        state = jax.lax.fori_loop(last - stride, last if until is None else jnp.minimum(last, until), sweep, carry[0])
        return state, jax.tree.map(lambda rows, new: rows.at[row].set(new), carry[1], record(state, chain.data))

    buffers = {name: jnp.zeros((capacity, *shape.shape), shape.dtype) for name, shape in shapes.items()}
    state, buffers = jax.lax.fori_loop(0, count, keep, (state, buffers))
    return state, buffers, jnp.array([jnp.isfinite(rows[count - 1]).all() for rows in buffers.values()]).all()


def unpadded(problem: Problem, name: str, array: Values, lead: int = 0) -> AnyArray:
    """`array` cut to the lengths of its coordinates, after `lead` leading axes."""
    cuts = [slice(len(problem.coords[dim])) for dim in problem.dims.get(name, ())]
    return array[(*[slice(None)] * lead, *cuts)]


def _require_room(settings: Settings, per_draw: float) -> None:
    runtime.require_memory(
        float(settings.num_chains) * settings.num_samples * per_draw,
        f"{settings.num_chains} chains of {settings.num_samples:,} draws",
        "Lower num_samples, and raise thin to run as long.",
    )


def _rows(problem: Problem, shapes: dict[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
    """The shapes of one draw, without padding."""
    return {name: unpadded(problem, name, np.broadcast_to(0, shape)).shape for name, shape in shapes.items()}


def check_room(problem: Problem, chain: Chain, settings: Settings) -> None:
    """Refuse draws that cannot fit in memory, without compiling. A run that is surely small is not even traced."""
    labelled = sum(math.prod(len(problem.coords.get(dim, "?")) for dim in dims) for dims in problem.dims.values())
    if settings.num_chains * settings.num_samples * (labelled + 1) > _SURELY_FITS:
        record = jax.eval_shape(lambda chain: chain.sampler().record(start(chain), chain.data), chain)
        rows = _rows(problem, {name: array.shape for name, array in record.items()})
        _require_room(settings, sum(map(math.prod, rows.values())))


def check_finite(problem: Problem, records: dict[str, np.ndarray], chain: int, sweeps: np.ndarray) -> None:
    """Raise a ModelError that says where and when a chain stopped being finite."""
    faults = [
        (np.argwhere(~np.isfinite(rows))[0], name) for name, rows in records.items() if not np.isfinite(rows).all()
    ]
    if faults:
        (row, *index), name = min(faults, key=lambda fault: fault[0][0])
        place = ", ".join(
            f"{d} {problem.coords[d][i]}" for d, i in zip(problem.dims.get(name, ()), index, strict=False)
        )
        raise ModelError(
            f"Chain {chain} became non-finite by sweep {sweeps[row]:,}, in {name}{f' at {place}' if place else ''}. "
            "Look for outliers and for a series that is nearly a sum of others, or tighten the prior."
        )


class Leg(NamedTuple):
    """One chain's share of a call of `advance`."""

    done: int
    records: int
    stride: int
    first: int | None  # the position of the first record among the kept draws; None if they are not kept

    @property
    def end(self) -> int:
        """The sweep after which it stops."""
        return self.done + self.records * self.stride


class Course(NamedTuple):
    """What a chain is to do: go on from sweep `done` to sweep `until`."""

    settings: Settings
    done: int
    until: int

    def leg(self, budget: int, most: int) -> Leg:
        """Its next `budget` sweeps or fewer. It makes `most` records or a power of two, so few shapes are copied."""
        settings, done = self.settings, self.done
        if done >= self.until:
            return Leg(done, 0, 0, None)
        kept, budget = settings.kept(done), min(budget, self.until - done)
        until_kept = settings.num_warmup + (kept + 1) * settings.thin - done
        if until_kept > budget:
            return Leg(done, 1, budget, None)
        records = min(1 << (budget // until_kept).bit_length() - 1, most) if until_kept == settings.thin else 1
        return Leg(done, records, until_kept, kept)


class Chunk(NamedTuple):
    """What one call of `advance` did, for each of its chains."""

    state: SamplerState
    legs: list[Leg]
    copied: dict[int, dict[str, np.ndarray]]  # by the chain's place, its records if they are kept or not finite

    def store(self, place: int, problem: Problem, draws: dict[str, np.ndarray], chain: int) -> None:
        """Check the records of the chain at this place in the call, and copy them to the draws of its fit."""
        leg = self.legs[place]
        records = {name: unpadded(problem, name, rows[: leg.records], 1) for name, rows in self.copied[place].items()}
        check_finite(problem, records, chain, leg.done + leg.stride * np.arange(1, leg.records + 1))
        if leg.first is not None:
            for name, rows in records.items():
                draws[name][chain, leg.first : leg.first + len(rows)] = rows


@functools.partial(jax.jit, static_argnums=2)
def _first_rows(buffers: dict[str, Array], places: np.ndarray | None, count: int) -> dict[str, Array]:
    return {name: rows[None, :count] if places is None else rows[:, :count][places] for name, rows in buffers.items()}


def _copied(buffers: dict[str, Array], places: list[int], count: int, chains: int | None) -> dict[str, np.ndarray]:
    """The first `count` records of some chains, on the host. `chains` is None unless the buffers are of a batch."""
    if chains is None and all(device.platform == "cpu" for device in next(iter(buffers.values())).devices()):
        return {name: np.asarray(rows)[None, :count] for name, rows in buffers.items()}  # views, which copy nothing
    # Each shape needs a small program, so the number of chains is rounded up to a power of two.
    wanted = None if chains is None else np.resize(places, min(1 << (len(places) - 1).bit_length(), chains))
    return jax.device_get(_first_rows(buffers, wanted, count))


def drive(
    step: Callable[[SamplerState, list[Leg]], Any], state: SamplerState, courses: Sequence[Course], most: int
) -> Iterator[Chunk]:
    """Call `step`, which runs `advance` on one chain or on a batch of them, until each has finished its course."""
    budget = 4
    while any(course.done < course.until for course in courses):
        legs, began = [course.leg(budget, most) for course in courses], time.perf_counter()
        state, buffers, finite = step(state, legs)
        sound, copied = np.ravel(finite), {}
        if places := [i for i, leg in enumerate(legs) if leg.records and (leg.first is not None or not sound[i])]:
            count = max(legs[place].records for place in places)
            rows = _copied(buffers, places, count, len(legs) if finite.ndim else None)
            copied = {place: {name: each[i] for name, each in rows.items()} for i, place in enumerate(places)}
        del buffers  # The next call needs the room.
        longest = max(leg.end - leg.done for leg in legs)
        budget = max(int(longest * _CHUNK_SECONDS / (time.perf_counter() - began)), 1)
        yield Chunk(state, legs, copied)
        courses = [course._replace(done=leg.end) for course, leg in zip(courses, legs, strict=True)]


class Position(NamedTuple):
    """Where a fit's chains stand, all at the same sweep."""

    settings: Settings  # of the run that they are in
    sweeps: int
    states: States
    draws: dict[str, np.ndarray]  # those kept so far, and perhaps room for more

    def so_far(self) -> "Position":
        """As if the run had asked for only the draws that it has."""
        kept = self.settings.kept(self.sweeps)
        draws = {name: array[:, :kept] for name, array in self.draws.items()}
        return self._replace(settings=self.settings._replace(num_samples=kept), draws=draws)

    def thinned(self) -> "Position":
        """The position that twice the thinning would have reached."""
        settings = self.settings._replace(num_samples=self.settings.num_samples // 2, thin=2 * self.settings.thin)
        return self._replace(settings=settings, draws={name: array[:, 1::2] for name, array in self.draws.items()})


class Shapes(NamedTuple):
    """The shapes of a chain's state and of the buffers of `advance`, by which a fit's positions are laid out."""

    problem: Problem
    state: SamplerState
    buffers: dict[str, AnyArray]

    @property
    def capacity(self) -> int:
        """The most draws that one call of `advance` can keep."""
        return next(iter(self.buffers.values())).shape[0]

    def room(self, settings: Settings) -> dict[str, np.ndarray]:
        """Room for the kept draws, or a ModelError if there is none."""
        rows = _rows(self.problem, {name: buffer.shape[1:] for name, buffer in self.buffers.items()})
        _require_room(settings, sum(map(math.prod, rows.values())))
        lead = settings.num_chains, settings.num_samples
        return {name: np.empty((*lead, *row), self.buffers[name].dtype) for name, row in rows.items()}

    def aimed(self, position: Position, settings: Settings) -> Position:
        """The position with room for the draws of a longer run. It may come from a file, so it is checked.

        The draws are moved, not shared, so that the old arrays can be freed.
        """
        draws, kept = self.room(settings), settings.kept(position.sweeps)
        states = matched(position.states, self.state)
        if position.draws.keys() != draws.keys():
            raise ModelError("These chains were run by a release with another sampler, and cannot go on. Fit again.")
        for name, array in draws.items():
            array[:, :kept] = position.draws.pop(name)[:, :kept]
        return position._replace(settings=settings, states=states, draws=draws)

    def restored(self, states: States) -> SamplerState:
        """The state, or the stack of states, that has these arrays."""
        return jax.tree.unflatten(jax.tree.structure(self.state), [states[name] for name in named(self.state)])


def programs(chain: Chain) -> tuple[Program, Program]:
    """`start` and `advance` for chains like this one."""
    begin = runtime.compiled(start, chain, brief=True)
    return begin, runtime.compiled(advance, chain, begin.out_info, *np.zeros(3, np.int64))


class Chains:
    """The compiled chains of one fit, on a thread each."""

    def __init__(self, problem: Problem, tuned: Model, settings: Settings) -> None:
        self.problem = problem
        self._first = jax.device_put(Chain.of(problem, tuned, settings))
        self._begin, self._step = programs(self._first)
        self.shapes = Shapes(problem, *self._step.out_info[:2])

    def _chain(self, number: int, settings: Settings) -> Chain:
        return self._first._replace(number=np.int64(number), num_warmup=np.int64(settings.num_warmup))

    def begin(self, settings: Settings) -> Position:
        """The position before the first sweep."""
        draws = self.shapes.room(settings)
        states = [self._begin(self._chain(number, settings)) for number in range(settings.num_chains)]
        return Position(settings, 0, stacked(states), draws)

    def run(self, position: Position, until: int, count: Callable[[int], None]) -> Position:
        """Bring every chain to sweep `until`, filling the position's draws and reporting sweeps to `count`."""
        settings, stop, most = position.settings, threading.Event(), self.shapes.capacity
        caller = runtime.Caller.current()

        def work(number: int) -> SamplerState:
            state = self.shapes.restored({name: leaf[number] for name, leaf in position.states.items()})
            chain, course = self._chain(number, settings), Course(settings, position.sweeps, until)

            def step(state: SamplerState, legs: list[Leg]) -> Any:
                return self._step(chain, state, *np.array(legs[0][:3], np.int64))

            with runtime.computing(caller):
                for chunk in () if stop.is_set() else drive(step, state, [course], most):
                    if chunk.copied:
                        chunk.store(0, self.problem, position.draws, number)
                    count(chunk.legs[0].end - chunk.legs[0].done)
                    state = chunk.state
                    if stop.is_set():
                        break
            return state

        with ThreadPoolExecutor(min(settings.num_chains, runtime.cores())) as pool:
            try:
                futures = [pool.submit(work, number) for number in range(settings.num_chains)]
                pending = set(futures)
                while pending:
                    finished, pending = wait(pending, timeout=_CHUNK_SECONDS, return_when=FIRST_EXCEPTION)
                    for future in finished:
                        future.result()
            finally:
                stop.set()
        return position._replace(sweeps=until, states=stacked([future.result() for future in futures]))


def plain_run(problem: Problem, model: Model, settings: Settings) -> dict[str, np.ndarray]:
    """The draws of a bound model, with no goal, progress bar or checkpoint."""
    chains = Chains(problem, model, settings)
    return chains.run(chains.begin(settings), settings.sweeps, lambda _: None).draws
