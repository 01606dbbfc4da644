"""Where the CPU time of a first fit goes, in a new process with an empty cache, on this JAX and on another.

Importing, tracing and lowering are Python's work, and compiling is XLA's. Here each program is compiled before the
next is traced, so that the times can be told apart. A user's fit overlaps them, and waits less than their sum.

On JAX 0.10 the package asks for XLA's older code generator, which JAX 0.12 no longer has. So JAX 0.10 is also run with
the newer one, in a row marked *.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import bvarjax as bv
from benchmarks.common import TIMEOUT, Options, main
from bvarjax.core.flags import OWN_OPTIONS

MODELS = {
    "BVAR": "bv.BVAR(4)",
    "recommended": "bv.BVAR(4, bv.priors.Minnesota(), bv.volatility.OrderInvariant(), "
    "tails=bv.tails.Outliers(common=True))",
    "TVPVAR": "bv.TVPVAR(2)",
}
STAGES = "import", "trace", "lower", "compile", "run"
SCRIPT = """
import json, time
import bvarjax as bv
model, data = {model}, bv.datasets.us_macro()
import jax
from bvarjax.core import program
spent = dict.fromkeys({stages}, 0.0) | {{"import": time.process_time()}}

def charge(owner, name, stage):
    function = getattr(owner, name)
    def timed(*args, **kwargs):
        before = time.process_time() - sum(spent.values())
        result = function(*args, **kwargs)
        getattr(result, "result", int)()  # Wait for the compiler.
        spent[stage] += time.process_time() - sum(spent.values()) - before
        return result
    setattr(owner, name, timed)

charge(program.Program, "__init__", "trace")
charge(jax.stages.Traced, "lower", "lower")
charge(program, "fingerprint", "lower")
charge(program, "_executable", "compile")
charge(bv, "fit", "run")
bv.fit(model, data, num_samples={samples}, num_warmup={samples}, progress=False)
print(json.dumps([jax.__version__, spent]))
"""


def stages(python: str, model: str, samples: int, xla_options: str = "") -> tuple[str, dict[str, float]]:
    """That interpreter's version of JAX, and the CPU seconds of each stage."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(Path(bv.__file__).parents[1])}
        environment |= {"JAX_PLATFORMS": "cpu", "PYTHONDONTWRITEBYTECODE": "", OWN_OPTIONS: xla_options}
        command = [python, "-W", "ignore", "-c", SCRIPT.format(model=model, stages=STAGES, samples=samples)]
        return json.loads(subprocess.check_output(command, cwd=cache, env=environment, timeout=TIMEOUT))


def run(options: Options, python: list[str]) -> None:
    print(f"  {'CPU seconds':<14}{'JAX':<8}" + "".join(f"{stage:>9}" for stage in (*STAGES, "all", "ratio")))
    for name, model in list(MODELS.items())[: 1 if options.quick else None]:
        samples = 10 if options.quick else 1000
        found = [stages(each, model, samples) for each in (sys.executable, *python)]
        if found[0][0].startswith("0.10.") and not options.quick:
            version, spent = stages(sys.executable, model, samples, "xla_cpu_use_fusion_emitters=true")
            found.append((f"{version}*", spent))
        for version, spent in found:
            figures = *spent.values(), (total := sum(spent.values())), total / sum(found[0][1].values())
            print(f"  {name:<14}{version:<8}" + "".join(f"{figure:>9.2f}" for figure in figures), flush=True)


def arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--python", nargs="+", default=[], help="interpreters with other versions of JAX, to compare")


if __name__ == "__main__":
    main(run, arguments)
