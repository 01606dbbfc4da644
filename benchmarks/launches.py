"""The kernels that one sweep of each family launches on a GPU, one after another. It needs no GPU and times no sweep.

XLA compiles a batch of 32 chains for the GPU that `--target` describes, or else for this machine's. The count is of the
fusions, copies and library calls in that program. A loop's body counts as often as the loop turns, or once if that
depends on the numbers. A library call, such as a Cholesky factorisation, may launch several kernels of its own.
"""

import argparse
import importlib.util
import os
import re
import time
from collections import Counter
from pathlib import Path

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.stages import Compiled

from benchmarks.common import Options, main
from benchmarks.families import FAMILIES, Family, add_choice
from bvarjax.batch import devices, memory
from bvarjax.core import runtime
from bvarjax.core.hyper import as_float64
from bvarjax.data.panels import observe_for
from bvarjax.inference import chains

CHAINS = 32
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" (fusion|copy|custom-call|while|call|conditional|async-start)\((.*)")
_CALLED = re.compile(r"(?:body|to_apply|calls|\w+_computations?)=(\{[^}]*\}|[^,\s]+)")
_TURNS = re.compile(r'"known_trip_count":\{"n":"(\d+)"')


def launched(program: str) -> Counter[str]:
    """How many kernels of each kind a compiled program's text launches. Every branch of a condition counts."""
    bodies = {"ENTRY" if entry else name: body for entry, name, body in _COMPUTATION.findall(program)}
    counts = Counter[str]()

    def add(name: str, times: int) -> None:
        for kind, rest in _OPERATION.findall(bodies[name]):
            if kind in ("fusion", "copy", "custom-call"):
                counts[kind] += times
                continue
            turns = int(known[1]) if (known := _TURNS.search(rest)) else 1
            for called in re.findall(r"[\w.-]+", " ".join(_CALLED.findall(rest))):
                add(called, times * turns)

    add("ENTRY", 1)
    return counts


def described(target: Path) -> list[jax.Device]:
    """A GPU that need not be there, from XLA's description of it. JAX must not have computed anything yet."""
    if not target.is_file():
        raise SystemExit(f"--target must be a file that describes a GPU; there is none at {target}.")
    if not (assembler := importlib.util.find_spec("nvidia") and importlib.util.find_spec("nvidia.cuda_nvcc")):
        raise SystemExit("Compiling for a GPU needs JAX's CUDA plugin and the assembler: install the cuda extra.")
    os.environ["XLA_FLAGS"] += (
        " --xla_gpu_autotune_level=0 --xla_gpu_enable_cub_radix_sort=false"
        f" --xla_gpu_cuda_data_dir={assembler.submodule_search_locations[0]}"
    )
    jax.config.update("jax_platforms", "cpu")
    return topologies.get_topology_desc(platform="cuda", target_config=target.read_text(), topology="1x1x1").devices


def compiled_sweeps(family: Family, mesh: Mesh) -> Compiled | None:
    """The program that takes a batch of chains forward, or None if the model has no chain."""
    model = family.model
    problem = model.prepare(observe_for(model, family.data()))
    chain = chains.Chain.of(problem, as_float64(problem.model), problem.defaults)
    if not chain.samples:
        return None

    def shaped(leaf: np.ndarray, *lead: int) -> jax.ShapeDtypeStruct:
        sharding = NamedSharding(mesh, PartitionSpec(*["item"] * len(lead)))
        return jax.ShapeDtypeStruct((*lead, *np.shape(leaf)), np.result_type(leaf), sharding=sharding)

    batch = jax.tree.map(lambda leaf: shaped(leaf, CHAINS), (chain, jax.eval_shape(chains.start, chain)))
    step = devices.sharded(chains.advance, mesh, (0, 0, None, None, None))
    return step.lower(*batch, *[shaped(np.int64(0))] * 3).compile()


def run(options: Options, target: Path | None, families: list[str]) -> None:
    if target is None and jax.default_backend() == "cpu":
        print("  (JAX sees no GPU; describe one with --target)")
        return
    mesh = Mesh(np.array(jax.local_devices() if target is None else described(target))[:1], ("item",))
    title = f"JAX {jax.__version__}, {CHAINS} chains"
    print(f"  {title:<26}{'launches':>10}{'library calls':>15}{'MB':>8}{'compile, s':>12}")
    for name in families[: 1 if options.quick else None]:
        began = time.perf_counter()
        with runtime.computing():
            program = compiled_sweeps(FAMILIES[name], mesh)
        if program is not None:
            seconds, counts = time.perf_counter() - began, launched(program.as_text())
            figures = f"{counts.total():>10,}{counts['custom-call']:>15,}{memory.needed(program) / 1e6:>8,.0f}"
            print(f"  {name:<26}{figures}{seconds:>12.0f}", flush=True)


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--target", type=Path, help="XLA's description of a GPU, a GpuTargetConfigProto as text")
    add_choice(parser)


if __name__ == "__main__":
    main(run, arguments)
