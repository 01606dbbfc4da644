"""The operations in one sweep of each family, which an accelerator must run one after another. Nothing is timed.

They are counted in the sweep's jaxpr, each as often as the loops around it turn. A loop whose length depends on the
numbers (a rejection sampler, a solver, an occasional move) is counted apart, for one turn.
"""

import math
from collections import Counter
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

import bvarjax as bv
from benchmarks.common import Options, main, simulated
from bvarjax.core import runtime
from bvarjax.core.hyper import as_float64
from bvarjax.data.observations import observe
from bvarjax.inference import chains

DATES = 240
PRIOR = bv.priors.Conjugate(0.05, 2, 100, 3, 3)
SHRUNK = bv.priors.Horseshoe()
# By name: the model and its number of series.
FAMILIES = {
    "BVAR, Common": (bv.BVAR(4, PRIOR, bv.volatility.Common()), 20),
    "BVAR, OrderInvariant, Outliers": (
        bv.BVAR(4, SHRUNK, bv.volatility.OrderInvariant(), tails=bv.tails.Outliers()),
        20,
    ),
    "BVAR, Factor": (bv.BVAR(4, SHRUNK, bv.volatility.Factor()), 20),
    "BVAR, mixed frequencies": (bv.BVAR(4, PRIOR, aggregation={"y1": "mean"}), 20),
    "TVPVAR, small": (bv.TVPVAR(2), 3),
    "TVPVAR": (bv.TVPVAR(2), 7),
    "TVPVAR, DataBased": (bv.TVPVAR(2, bv.priors.DataBased()), 7),
    "TVPVAR, TripleGamma": (bv.TVPVAR(2, bv.priors.TripleGamma()), 7),
    "KernelVAR, coefs vary": (bv.KernelVAR(4, PRIOR, varying="coefs"), 20),
    "KernelVAR, cov varies": (bv.KernelVAR(4, PRIOR, varying="cov"), 20),
    "DFM": (bv.DFM(3, 2, prior=PRIOR), 100),
}
_RELABELLING = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "transpose"}


def arithmetic(equation: JaxprEqn) -> float:
    """About how many floating-point operations one primitive does."""
    name, shapes = equation.primitive.name, [variable.aval.shape for variable in equation.invars]
    written = sum(math.prod(variable.aval.shape) for variable in equation.outvars)
    if name == "dot_general":
        return 2 * written * math.prod(shapes[0][axis] for axis in equation.params["dimension_numbers"][0][0])
    if name in ("cholesky", "triangular_solve", "lu", "qr", "eigh"):
        return written * shapes[0][-1] * {"cholesky": 1 / 3, "eigh": 9}.get(name, 1)
    if name.startswith("scatter") or name == "dynamic_update_slice":
        return math.prod(shapes[2 if name.startswith("scatter") else 1])
    return math.prod(shapes[0]) if name.startswith("reduce") else written


def tally(jaxpr: Jaxpr) -> Counter[str]:
    """The `steps` outside open-ended loops and their `arithmetic`, and the steps of one turn of each `open` loop."""
    total: Counter[str] = Counter()
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        inner = [tally(body) for body in jaxprs_in_params(params)]
        if name == "scan":
            total.update({key: params["length"] * count for key, count in inner[0].items()})
        elif name == "while":
            total["open"] += sum(part["steps"] + part["open"] for part in inner)
        elif name == "cond" and params.get("branches_platforms"):
            total += inner[params["branches_platforms"].index(None)]  # The branch for all but the CPU.
        elif name == "custom_linear_solve":
            total += tally(params["jaxprs"].solve.jaxpr)
        elif inner:  # A call; or a condition, all of whose branches run under vmap.
            total = sum(inner, total)
        elif name not in _RELABELLING:
            total.update(steps=1, arithmetic=round(arithmetic(equation)))
    return total


def sweep_of(model: Any, series: int) -> Jaxpr:
    """One sweep, without what it computes and never uses."""
    data = simulated(DATES, series)
    for name in getattr(model, "aggregation", None) or ():
        data[name] = data[name].rolling(4).mean().where(data.index.quarter == 4)
    problem = model.prepare(observe(data, allow_missing=model.allows_missing))
    chain = chains.Chain.of(problem, as_float64(problem.model), problem.defaults)
    state = jax.eval_shape(chains.start, chain)

    def sweep(chain: chains.Chain, state: Any) -> Any:
        data = chain.data
        if hasattr(data, "passes"):  # A factor model's sweep is a loop, whose length is known here.
            data = data._replace(passes=int(problem.data.passes))
        return chain.sampler().sweep(chain.keys()[1], state, data)

    jaxpr = jax.make_jaxpr(sweep)(chain, state).jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]


def run(options: Options) -> None:
    print(f"  {f'A sweep over {DATES} dates':<32}{'series':>8}{'steps':>10}{'arithmetic a step':>20}{'open loops':>12}")
    for name, (model, series) in list(FAMILIES.items())[: 1 if options.quick else None]:
        with runtime.computing():
            counts = tally(sweep_of(model, series))
        each = counts["arithmetic"] / counts["steps"]
        print(f"  {name:<32}{series:>8}{counts['steps']:>10,}{each:>20,.0f}{counts['open']:>12,}", flush=True)


if __name__ == "__main__":
    main(run)
