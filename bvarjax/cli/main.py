"""The `bvarjax` command: its options, messages and exit status."""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from bvarjax.cli.messages import describe


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            return _run(options)
    except KeyboardInterrupt:
        print("\nbvarjax: stopped. Finished fits are saved.", file=sys.stderr, flush=True)
        if arguments is None:  # The process is ours. A normal exit would wait for XLA's threads, and can crash in them.
            os._exit(130)
        return 130
    except Exception as error:
        print(f"bvarjax: {describe(error)}", file=sys.stderr)
        return 1


def _run(options: argparse.Namespace) -> int:
    """Nothing heavy is imported before this, so that --help and a mistyped option answer at once."""
    importlib.import_module("bvarjax")._import_models()
    import matplotlib

    from bvarjax.cli.check import check
    from bvarjax.cli.config import read_config
    from bvarjax.cli.run import Run

    matplotlib.use("Agg")
    run = Run(options.out or Path("output", options.config.stem))
    warnings.showwarning = run.note
    config = read_config(options.config, *options.data or ())
    if not options.check:
        run.check_folder(config, options.overwrite)
    check(config)
    if options.check:
        print(f"{options.config} is in order.")
        for job in config.jobs:
            data = job.data.series
            print(f"{job.name}: {job.model!r}; {', '.join(data.columns)}; {data.index[0]} to {data.index[-1]}")
        return 0
    run.carry_out(config)
    if run.failures:
        print(f"bvarjax: failed: {', '.join(run.failures)}. The other results are in {run.folder}", file=sys.stderr)
        return 1
    print(f"Results are in {run.folder}")
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="bvarjax", description="Bayesian vector autoregressions.")
    summary = "Fit the models of a config, and write a summary, tables, figures and the saved fits."
    run = parser.add_subparsers(dest="command", required=True).add_parser("run", help=summary, description=summary)
    run.add_argument("config", type=_path, metavar="CONFIG.toml", help="the data, models and analyses")
    run.add_argument(
        "--data",
        type=_path,
        action="append",
        metavar="FILE",
        help="the data file, in place of the config's; once for each that it combines",
    )
    run.add_argument("--out", type=_path, metavar="DIR", help="the folder for results (default: output/CONFIG)")
    run.add_argument("--overwrite", action="store_true", help="replace earlier results")
    run.add_argument("--check", action="store_true", help="check the config and the data, then stop")
    return parser


def _path(text: str) -> Path:
    return Path(text).expanduser()
