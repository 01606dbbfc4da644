"""Run every benchmark, each in a process of its own. `accelerator` needs a GPU, and is run by itself."""

import pkgutil
import subprocess
import sys
from pathlib import Path

from benchmarks.common import TIMEOUT, parser

parser(__doc__).parse_args()
failed = []
for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
    if module.name not in ("__main__", "accelerator", "common", "families"):
        print(module.name, flush=True)
        try:
            command = [sys.executable, "-m", f"benchmarks.{module.name}", *sys.argv[1:]]
            subprocess.run(command, check=True, timeout=2 * TIMEOUT)
        except subprocess.SubprocessError:
            failed.append(module.name)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
