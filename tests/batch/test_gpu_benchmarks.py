"""The command that checks a GPU, and the count of a program's launches."""

from collections import Counter

import numpy as np
import pytest
import xarray as xr

from benchmarks import accelerator, launches
from benchmarks.common import Options
from bvarjax.numerics import recursions

PROGRAM = """HloModule sweep

%fused (p: f64[]) -> f64[] {
  ROOT %inside = f64[] copy(%p)
}

%inner (p: f64[]) -> f64[] {
  ROOT %a = f64[] fusion(%p), kind=kLoop, calls=%fused
}

%outer (p: (f64[], s64[])) -> (f64[], s64[]) {
  %b = (f64[], s8[0]) custom-call(%p), custom_call_target="cusolver_potrf_ffi"
  ROOT %c = f64[] while(%b), condition=%fused, body=%inner, backend_config={"known_trip_count":{"n":"7"}}
}

ENTRY %main (p: f64[]) -> f64[] {
  %d = f64[] copy(%p)
  %e = f64[] while(%d), condition=%fused, body=%inner
  %f = f64[] conditional(%e), branch_computations={%inner, %inner}
  ROOT %g = f64[] while(%f), condition=%fused, body=%outer, backend_config={"known_trip_count":{"n":"10"}}
}
"""


def test_launches_multiply_by_the_turns_of_their_loops():
    assert launches.launched(PROGRAM) == Counter({"fusion": 1 + 2 + 70, "custom-call": 10, "copy": 1})


def posterior(*coefs):
    return xr.Dataset({"coefs": ("draw", list(coefs)), "cov": 1e9})


@pytest.mark.parametrize(
    ("wrong", "count", "agrees"),
    [
        (posterior(1e-9, 2e-9 + 1e-20), 16, True),
        (posterior(1e-9, 2.001e-9), 1, True),
        (posterior(1e-9, 2.001e-9), 2, False),
        (posterior(1e-9, np.nan), 2, False),
        (posterior(1e-9, np.inf), 2, False),
        (posterior(1e-9), 2, False),
        (posterior(1e-9, 2e-9).drop_vars("cov"), 2, False),
    ],
)
def test_a_family_fails_if_more_than_one_fit_in_sixteen_differs(wrong, count, agrees):
    right = [posterior(1e-9, 2e-9)] * 16
    assert accelerator.verdict([wrong] * count + right[count:], right)[0] == agrees
    assert not accelerator.verdict(RuntimeError("RESOURCE_EXHAUSTED"), right)[0]


def test_the_check_does_not_pass_without_a_gpu():
    with pytest.raises(SystemExit, match="nothing was checked"):
        accelerator.run(Options(None, True), ["regimes"], 2, 0.0, stand_in=False)


@pytest.mark.slow
def test_the_check_passes_on_a_stand_in_and_fails_when_a_parallel_form_is_wrong(monkeypatch, capsys):
    arguments = Options(None, True), ["regimes"], 2, 0.0, True
    accelerator.run(*arguments)
    assert "2 of 2 fits agree" in capsys.readouterr().out
    right = recursions.running
    monkeypatch.setattr(recursions, "running", lambda join, dated, reverse=False: right(join, dated))
    with pytest.raises(SystemExit, match="disagree on: regimes"):
        accelerator.run(*arguments)
    assert "0 of 2 fits agree" in capsys.readouterr().out
