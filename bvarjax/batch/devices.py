"""Batches on accelerators: items of one shape run under vmap, sharded over the devices, a chunk at a time.

The programs are those of a single fit, with the same random numbers, so the results agree up to rounding.
"""

import dataclasses
import functools
import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from bvarjax.batch.job import Job, Outcome
from bvarjax.core import runtime
from bvarjax.core.estimate import Settings
from bvarjax.core.hyper import as_float64
from bvarjax.core.model import Model, Problem
from bvarjax.core.spec import with_values
from bvarjax.core.types import PyTree
from bvarjax.inference import chains
from bvarjax.inference.estimate import Solved, closed_forms, searched, settle_all, verdict
from bvarjax.inference.optimize import maximiser
from bvarjax.inference.states import named

_MOST_PER_DEVICE = 256  # A chunk is also what an interruption loses.
_WORKSPACE = 20  # Device memory for a chain, in multiples of its data and state.


@dataclasses.dataclass
class _Item:
    """A job on its way to an estimate."""

    job: Job
    problem: Problem
    settings: Settings
    tuned: Model
    outcome: Outcome

    def chain(self, number: int) -> chains.Chain:
        return chains.Chain.of(self.problem, self.tuned, self.settings, number)

    def signature(self) -> tuple[Any, ...]:
        """Equal for items that can share the programs and the calls to them."""
        leaves, structure = jax.tree.flatten((self.chain(0), searched(self.problem.model)))
        shapes = tuple((np.shape(leaf), np.result_type(leaf)) for leaf in leaves)
        return structure, shapes, self.settings._replace(seed=0), self.job.optimizer


def run(jobs: Sequence[Job], devices: Sequence[Any], finished: Callable[[Job, Outcome], None]) -> None:
    """Do every job on these devices, and call `finished` for each as its chunk ends."""
    groups: dict[tuple[Any, ...], list[_Item]] = defaultdict(list)
    with runtime.computing():
        for job in jobs:
            outcome = Outcome()
            with outcome.recording():
                problem, settings, _ = job.prepare()
                item = _Item(job, problem, settings, as_float64(problem.model), outcome)
                groups[item.signature()].append(item)
            if outcome.error is not None:
                finished(job, outcome)
        while groups:
            _run_group(groups.pop(next(iter(groups))), Mesh(np.array(devices), ("item",)), finished)


def _run_group(items: list[_Item], mesh: Mesh, finished: Callable[[Job, Outcome], None]) -> None:
    width = 0
    while items:
        attempt = Outcome()
        with attempt.recording(), runtime.explaining_memory():
            width = width or _width(items, mesh)
            attempt.value = _solve_chunk(items[:width], width, mesh)
        if "RESOURCE_EXHAUSTED" in str(attempt.error) and width > mesh.size:
            width = width // mesh.size // 2 * mesh.size
            continue
        chunk = items[: width or None]
        del items[: len(chunk)]
        for item, outcome in zip(chunk, attempt.value or [attempt] * len(chunk), strict=True):
            finished(item.job, outcome)


def _width(items: list[_Item], mesh: Mesh) -> int:
    """How many items to run at once: a multiple of the number of devices, within their memory and the host's."""

    def size(tree: PyTree) -> int:
        return 8 * sum(int(np.prod(np.shape(leaf))) for leaf in jax.tree.leaves(tree))

    chain, settings = items[0].chain(0), items[0].settings
    on_device, on_host = _WORKSPACE * size(chain), size(chain)
    if chain.samples:
        state = jax.eval_shape(chains.start, chain)
        record = jax.eval_shape(chain.sampler().record, state, chain.data)
        on_device = settings.num_chains * (on_device + _WORKSPACE * size(state) + 2**22)
        on_host += settings.num_chains * settings.num_samples * size(record)
    host = runtime.available_memory()
    device = (mesh.devices[0].memory_stats() or {}).get("bytes_limit", host / mesh.size)
    most = max(int(min(0.5 * device / on_device, 0.5 * host / mesh.size / on_host, _MOST_PER_DEVICE)), 1)
    per_device = -(-len(items) // mesh.size)
    num_chunks = -(-per_device // most)
    return -(-per_device // num_chunks) * mesh.size


def sharded(function: Callable[..., Any], mesh: Mesh, axes: tuple[int | None, ...]) -> Any:
    """`function` under vmap with these `in_axes`. Each device takes its share and never waits for another."""
    return _sharded(runtime.Caller.current(), function, mesh, axes)


@functools.lru_cache(maxsize=16)
def _sharded(caller: runtime.Caller, function: Callable[..., Any], mesh: Mesh, axes: tuple[int | None, ...]) -> Any:
    specs = tuple(PartitionSpec() if axis is None else PartitionSpec("item") for axis in axes)
    mapped = jax.vmap(function, axes)
    return jax.jit(jax.shard_map(mapped, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("item"), check_vma=False))


def _stacked(trees: list[Any], width: int, mesh: Mesh) -> Any:
    """The trees as one, on the devices. The last is repeated up to `width`, so a short chunk shares the program."""
    stack = jax.tree.map(lambda *leaves: np.stack(leaves), *trees, *trees[-1:] * (width - len(trees)))
    return jax.device_put(stack, jax.NamedSharding(mesh, PartitionSpec("item")))


def _each(function: Callable[..., Any], arguments: list[tuple[Any, ...]], width: int, mesh: Mesh) -> list[Any]:
    """`function` of each tuple of arguments, as NumPy arrays."""
    results = jax.device_get(sharded(function, mesh, (0,) * len(arguments[0]))(*_stacked(arguments, width, mesh)))
    return [jax.tree.map(lambda leaf, row=row: np.array(leaf[row]), results) for row in range(len(arguments))]


def _solve_chunk(items: list[_Item], width: int, mesh: Mesh) -> list[Outcome]:
    """What `estimate` does for one item, for all at once. An item that fails rides along, and is left out."""
    items = [dataclasses.replace(item, outcome=Outcome(warnings=list(item.outcome.warnings))) for item in items]
    statuses: list[dict[str, Any]] = [settle_all(Settings(), item.job.settings)[1].status() for item in items]
    if searched(items[0].problem.model):
        arguments = [(item.tuned, item.problem.data, searched(item.problem.model)) for item in items]
        optima = _each(maximiser(items[0].job.optimizer), arguments, width, mesh)
        for item, optimum, status in zip(items, optima, statuses, strict=True):
            with item.outcome.recording():
                status |= verdict(item.problem.model, optimum)
                item.tuned = with_values(item.tuned, optimum.values)
    constants = _each(closed_forms, [(item.tuned, item.problem.data) for item in items], width, mesh)
    positions = _sample(items, width, mesh) if items[0].chain(0).samples else [None] * len(items)
    for item, position, *results in zip(items, positions, constants, statuses, strict=True):
        if item.outcome.error is None:
            with item.outcome.recording():
                job = item.job
                solved = Solved(job.model, job.observations, job.padding, item.problem, item.tuned, *results)
                result = solved.assembled(item.settings) if position is None else solved.at(position)
                item.outcome.value = job.conclude(result)
    return [item.outcome for item in items]


def _sample(items: list[_Item], width: int, mesh: Mesh) -> Sequence[chains.Position | None]:
    """Each item's draws and last states. Its chains are consecutive rows of the batch."""
    settings = items[0].settings
    numbers = range(settings.num_chains)
    batch = _stacked([item.chain(number) for item in items for number in numbers], width * len(numbers), mesh)
    state = sharded(chains.start, mesh, (0,))(batch)
    step = sharded(chains.advance, mesh, (0, 0, None, None, None))
    shapes = step.eval_shape(batch, state, *np.zeros(3, np.int64))[1]
    of_one = {name: jax.ShapeDtypeStruct(shape.shape[1:], shape.dtype) for name, shape in shapes.items()}
    draws = [chains.allocate(item.problem, settings, of_one) for item in items]
    for chunk in chains.drive(functools.partial(step, batch), state, settings, chains.capacity(of_one)):
        for row, ((item, arrays), number) in enumerate(itertools.product(zip(items, draws, strict=True), numbers)):
            if item.outcome.error is None:
                with item.outcome.recording():
                    chunk.store(item.problem, arrays, number, {name: rows[row] for name, rows in chunk.buffers.items()})
    ends = {name: np.split(leaf, width) for name, leaf in named(jax.device_get(chunk.state)).items()}
    return [
        chains.Position(
            item.settings, settings.sweeps, {name: leaf[row].copy() for name, leaf in ends.items()}, draws[row]
        )
        for row, item in enumerate(items)
    ]
