"""Batches on accelerators: items of one shape run under vmap, sharded over the devices, a chunk at a time.

The programs are those of a single fit, with the same random numbers, so the results agree up to rounding. Each chain
has its own warm-up, thinning and length, so `min_ess` and warm starts stay in step too. The work that is left to the
host, which is preparing, diagnosing and scoring each item, is spread over its cores.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from bvarjax.batch import memory
from bvarjax.batch.job import Finished, Job, Order, Outcome
from bvarjax.core import runtime
from bvarjax.core.estimate import Settings
from bvarjax.core.hyper import Hyperprior, as_float64
from bvarjax.core.model import Model, Problem
from bvarjax.core.spec import with_values
from bvarjax.core.types import PyTree, SamplerState
from bvarjax.inference import accelerators, chains
from bvarjax.inference.chains import Chain, Course, Leg, Position, Shapes
from bvarjax.inference.estimate import Solved, closed_forms, searched, verdict
from bvarjax.inference.lengths import Goal, Shortfall, Stages
from bvarjax.inference.optimize import maximiser
from bvarjax.inference.states import States, named
from bvarjax.inference.warm_start import WarmStart

_MOST_PER_DEVICE = 256  # A chunk is also what an interruption loses.
_GROWTH = 4  # The host keeps room for the draws of a run for min_ess to grow by this factor.
_EVEN, _UNEVEN = (0, 0, None, None, None), (0, 0, 0, None, 0, 0)  # the axes of the arguments of `advance`


@dataclasses.dataclass
class _Item:
    """A job, and once it is prepared, its problem and its first chain."""

    job: Job
    outcome: Outcome
    problem: Problem = dataclasses.field(init=False)
    settings: Settings = dataclasses.field(init=False)
    goal: Goal = dataclasses.field(init=False)
    chain: Chain = dataclasses.field(init=False)
    searched: dict[str, Hyperprior] = dataclasses.field(init=False)

    def prepare(self) -> None:
        self.problem, settings, self.goal = self.job.prepare()
        self.settings, self.searched = self.goal.enough_draws(settings), searched(self.problem.model)
        self.chain = Chain.of(self.problem, as_float64(self.problem.model), self.settings)

    @property
    def even(self) -> bool:
        """Whether its settings alone fix its sweeps."""
        return self.goal.min_ess is None and not self.job.settings.get("warm_start")

    def signature(self) -> tuple[Any, ...]:
        """Equal for items that can share the programs and the calls to them."""
        leaves, structure = jax.tree.flatten((self.chain, self.searched))
        shapes = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        lengths = self.settings._replace(seed=0) if self.even else self.settings.num_chains
        return structure, shapes, lengths, self.job.optimizer


@dataclasses.dataclass
class _Attempt:
    """An item within one chunk. If the chunk proves too wide, this is dropped and the item stays as it was."""

    item: _Item
    outcome: Outcome
    tuned: Model
    status: dict[str, Any]
    warm: WarmStart | None
    solved: Solved = dataclasses.field(init=False)
    position: Position | None = None
    shortfall: Shortfall | None = None
    through: bool = False

    @classmethod
    def of(cls, item: _Item) -> "_Attempt":
        outcome = Outcome(warnings=list(item.outcome.warnings))
        return cls(item, outcome, item.chain.model, {}, item.job.warm_start())

    @property
    def running(self) -> bool:
        return self.outcome.error is None and not self.through

    def begin(self, shapes: Shapes, states: States) -> None:
        item, shapes = self.item, shapes._replace(problem=self.item.problem)
        self.position = Position(item.settings, 0, states, shapes.room(item.settings))
        if self.warm is not None:
            self.position = self.warm.applied(item.problem, item.job.padding, shapes.state, self.position)

    def judge(self, shapes: Shapes) -> None:
        """At the end of a stage, aim for the next one or stop."""
        assert self.position is not None
        item = self.item
        stages = Stages(shapes._replace(problem=item.problem), item.goal, item.settings.num_samples, self.solved.at)
        if (standing := stages.standing(self.position)) is None or stages.reached(standing):
            self.through = True
        elif isinstance(following := stages.following(self.position, standing), Shortfall):
            self.through, self.shortfall = True, following
        else:
            self.position = following

    def finish(self) -> None:
        solved, position, self.position = self.solved, self.position, None
        result = solved.assembled(self.item.settings) if position is None else solved.ended(position, self.shortfall)
        self.item.job.finish(result, self.warm, self.outcome)


class _Host(NamedTuple):
    """The threads that work on items one by one, and the call that they work for, on the CPU."""

    pool: Executor
    caller: runtime.Caller

    def each(self, function: Callable[..., None], items: Sequence[_Item | _Attempt], *columns: Sequence[Any]) -> None:
        """`function` of each item that has not failed, with its entries of `columns`. Its outcome records the rest."""

        def work(item: _Item | _Attempt, *arguments: Any) -> None:
            if item.outcome.error is None:
                with item.outcome.recording(), runtime.computing(self.caller):
                    function(item, *arguments)

        list(self.pool.map(work, items, *columns))


def run(jobs: Sequence[Job], devices: Sequence[Any], pool: Executor, finished: Finished) -> None:
    """Do every job on these devices, and call `finished` for each as its chunk ends.

    Warm starts go in waves: the first origins of all sequences, then the second ones, and so on.
    """
    caller, order, widths = runtime.Caller.current(), Order(jobs), dict[Any, int]()
    host, mesh = _Host(pool, caller.on(accelerators.host())), Mesh(np.array(devices), ("item",))

    def ended(job: Job, outcome: Outcome) -> None:
        order.ended(job, outcome)
        finished(job, outcome)

    while order.ready:
        items, groups = [_Item(order.ready.popleft(), Outcome()) for _ in range(len(order.ready))], defaultdict(list)
        host.each(_Item.prepare, items)
        for item in items:
            if item.outcome.error is None:
                groups[item.signature()].append(item)
            else:
                ended(item.job, item.outcome)
        del items
        with runtime.computing(caller.on(devices[0])):
            for signature, group in groups.items():
                # Later waves keep the width of the first, and so its programs.
                widths[signature] = _run_group(group, widths.get(signature, 0), mesh, host, ended)


def _run_group(items: list[_Item], width: int, mesh: Mesh, host: _Host, finished: Finished) -> int:
    """Run the items, `width` at a time or as many as fit, and return the width that served."""
    while items:
        attempt = Outcome()
        with attempt.recording(), runtime.explaining_memory():
            width = width or _width(items, mesh)
            attempt.value = _solve_chunk(items[:width], width, mesh, host)
        if (fewer := memory.narrower(width, mesh.size, attempt.error)) is not None:
            width = fewer
            continue
        chunk = items[: width or None]
        del items[: len(chunk)]
        for item, outcome in zip(chunk, attempt.value or [attempt] * len(chunk), strict=True):
            finished(item.job, outcome)
    return width


def _width(items: list[_Item], mesh: Mesh) -> int:
    """How many items to try at once: a multiple of the number of devices, whose draws fit in the host's memory."""

    def size(tree: PyTree) -> int:
        return 8 * sum(int(np.prod(np.shape(leaf))) for leaf in jax.tree.leaves(tree))

    chain, on_host = items[0].chain, size(items[0].chain)
    if chain.samples:
        record = jax.eval_shape(lambda chain: chain.sampler().record(chains.start(chain), chain.data), chain)
        draws = max(item.settings.num_samples * (1 if item.goal.min_ess is None else _GROWTH) for item in items)
        on_host += items[0].settings.num_chains * draws * size(record)
    most = max(int(min(0.5 * runtime.available_memory() / mesh.size / on_host, _MOST_PER_DEVICE)), 1)
    per_device = -(-len(items) // mesh.size)
    num_chunks = -(-per_device // most)
    return -(-per_device // num_chunks) * mesh.size


def sharded(function: Callable[..., Any], mesh: Mesh, axes: tuple[int | None, ...]) -> memory.Checked:
    """`function` under vmap with these `in_axes`. Each device takes its share and never waits for another."""
    return _sharded(runtime.Caller.current(), function, mesh, axes)


@functools.lru_cache(maxsize=16)
def _sharded(
    caller: runtime.Caller, function: Callable[..., Any], mesh: Mesh, axes: tuple[int | None, ...]
) -> memory.Checked:
    specs = tuple(PartitionSpec() if axis is None else PartitionSpec("item") for axis in axes)
    mapped = jax.shard_map(
        jax.vmap(function, axes), mesh=mesh, in_specs=specs, out_specs=PartitionSpec("item"), check_vma=False
    )
    return memory.Checked(jax.jit(mapped), mesh)


def _stacked(trees: list[Any], width: int, mesh: Mesh) -> Any:
    """The trees as one, on the devices. The last is repeated up to `width`, so a short chunk shares the program."""
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *trees, *trees[-1:] * (width - len(trees)))
    return jax.device_put(stack, jax.NamedSharding(mesh, PartitionSpec("item")))


def _each(function: Callable[..., Any], arguments: list[tuple[Any, ...]], width: int, mesh: Mesh) -> list[Any]:
    """`function` of each tuple of arguments, as NumPy arrays."""
    results = jax.device_get(sharded(function, mesh, (0,) * len(arguments[0]))(*_stacked(arguments, width, mesh)))
    return [jax.tree.map(lambda leaf, row=row: np.array(leaf[row]), results) for row in range(len(arguments))]


def _solve_chunk(items: list[_Item], width: int, mesh: Mesh, host: _Host) -> list[Outcome]:
    """What `estimate` does for one item, for all at once. An item that fails rides along, and is left out."""

    def tune(attempt: _Attempt, optimum: Any) -> None:
        attempt.status = verdict(attempt.item.problem.model, optimum)
        attempt.tuned = with_values(attempt.tuned, optimum.values)

    attempts = [_Attempt.of(item) for item in items]
    if items[0].searched:
        arguments = [(item.chain.model, item.problem.data, item.searched) for item in items]
        host.each(tune, attempts, _each(maximiser(items[0].job.optimizer), arguments, width, mesh))
    constants = _each(closed_forms, [(each.tuned, each.item.problem.data) for each in attempts], width, mesh)
    for attempt, item, own in zip(attempts, items, constants, strict=True):
        job, status = item.job, attempt.status | item.goal.status()
        attempt.solved = Solved(job.model, job.observations, job.padding, item.problem, attempt.tuned, own, status)
    if items[0].chain.samples:
        _sample(attempts, width, mesh, host)
    host.each(_Attempt.finish, attempts)
    return [attempt.outcome for attempt in attempts]


def _sample(attempts: list[_Attempt], width: int, mesh: Mesh, host: _Host) -> None:
    """Run the chains stage by stage, until each item is through. An item's chains are consecutive rows."""
    first = attempts[0].item
    numbers, rows = range(first.settings.num_chains), width * first.settings.num_chains

    def batch() -> Chain:
        warmups = [np.int64((each.position or each.item).settings.num_warmup) for each in attempts]
        own = [
            each.item.chain._replace(model=each.tuned, num_warmup=n) for each, n in zip(attempts, warmups, strict=True)
        ]
        return _stacked([chain._replace(number=np.int64(number)) for chain in own for number in numbers], rows, mesh)

    def by_item(state: SamplerState) -> list[States]:
        split = {name: np.split(leaf, width) for name, leaf in named(jax.device_get(state)).items()}
        return [{name: parts[place].copy() for name, parts in split.items()} for place in range(len(attempts))]

    def counts(legs: list[Leg]) -> tuple[np.ndarray, ...]:
        if first.even:
            return tuple(np.array(max(legs, key=lambda leg: leg.records)[:3], np.int64))
        done, records, stride, until = np.array([(*leg[:3], leg.end) for leg in legs], np.int64).T
        return done, records.max(), stride, until

    state = sharded(chains.start, mesh, (0,))(every := batch())
    step, idle = sharded(chains.advance, mesh, _EVEN if first.even else _UNEVEN), Course(first.settings, 0, 0)
    shapes = step.eval_shape(every, state, *counts([idle.leg(1, 1)] * rows))[:2]
    shapes = Shapes(first.problem, *jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), shapes))
    host.each(_Attempt.begin, attempts, [shapes] * len(attempts), cold := by_item(state))
    if not first.even:  # Warm starts have changed states and warm-ups.
        starts = [
            own if each.position is None else each.position.states for each, own in zip(attempts, cold, strict=True)
        ]
        by_row = [shapes.restored({name: leaf[n] for name, leaf in own.items()}) for own in starts for n in numbers]
        every, state = batch(), _stacked(by_row, rows, mesh)

    while running := {place: each.position for place, each in enumerate(attempts) if each.running and each.position}:
        own = {place: Course(at.settings, at.sweeps, at.settings.sweeps) for place, at in running.items()}
        courses = [own.get(row // len(numbers), idle) for row in range(rows)]
        for chunk in chains.drive(lambda now, legs: step(every, now, *counts(legs)), state, courses, shapes.capacity):
            state = chunk.state
            for row in chunk.copied:
                place, number = divmod(row, len(numbers))
                if (attempt := attempts[place]).outcome.error is None:
                    with attempt.outcome.recording():
                        chunk.store(row, attempt.item.problem, running[place].draws, number)
        for place, ends in enumerate(by_item(state)):
            if place in running:
                attempts[place].position = running[place]._replace(sweeps=own[place].until, states=ends)
        host.each(lambda attempt: attempt.judge(shapes), [attempts[place] for place in running])
