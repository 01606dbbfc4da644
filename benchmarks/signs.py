"""Sign restrictions on 5 shocks in 15 series, against the R package bsvarSIGNs."""

import numpy as np
from scipy.stats import ortho_group

import bvarjax as bv
from benchmarks.common import Options, dataset, main, pinned, report, run_r, timed

SERIES, SHOCKS, LAGS = 15, 5, 4
PEER = """
signs <- array(c({signs}), c({series}, {series}, 1))
spec <- suppressMessages(specify_bsvarSIGN$new(y, p = {lags}, sign_irf = signs, stationary = rep(TRUE, {series})))
cat("\n", {draws} / system.time(estimate(spec, S = {draws}, show_progress = FALSE))[["elapsed"]])
"""


def run(options: Options) -> None:
    """Effective draws per second on one core, the compiled fit included. Without zeros the peer's draws all count."""
    data = dataset(options, "us_eighteen_variables.csv", 238, 18).iloc[:, :SERIES]
    model, draws = bv.BVAR(LAGS), 100 if options.quick else 1000
    # The signs are those of one rotation at the posterior mean, so they are known to be compatible with the data.
    root = np.linalg.cholesky(bv.fit(model, data, progress=False).mean("cov").to_numpy())
    truth = np.sign(root @ ortho_group.rvs(SERIES, random_state=0)).astype(int)
    for count in (1,) if options.quick else (2, 8, 15):
        signs = np.zeros((SERIES, SERIES), int)
        for shock in range(SHOCKS):
            rows = (3 * shock + np.arange(count)) % SERIES
            signs[rows, shock] = truth[rows, shock]
        restrictions = {
            f"shock{shock}": {name: sign for name, sign in zip(data, signs[:, shock].tolist(), strict=True) if sign}
            for shock in range(SHOCKS)
        }

        def ours(restrictions: dict[str, dict[str, int]] = restrictions) -> dict[str, float]:
            fit = bv.fit(model, data, num_samples=draws, progress=False)
            return fit.irf(0, bv.identify.Signs(restrictions)).diagnostics

        with pinned(1):
            seconds, found = timed(ours)
            cells = ", ".join(str(sign or "NA") for sign in signs.T.ravel())
            script = PEER.format(signs=cells, series=SERIES, lags=LAGS, draws=draws // 25)
            peer = run_r("bsvarSIGNs", script, data) if count <= 2 else None  # With more, rejection never ends.
        what = f"{count} signs a shock"
        report(
            f"{what}: effective draws",
            found["effective draws"] / seconds,
            "/s",
            None if peer is None else peer[0],
            higher=True,
        )
        report(f"{what}: time for {found['effective draws']:.0f} effective draws", seconds, "s")
        report(f"{what}: share of uniform rotations that meet them", found["acceptance rate"], "")


if __name__ == "__main__":
    main(run)
