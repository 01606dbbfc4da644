"""Draw the manual's pictures by running its examples at full length: python docs/pictures.py [PAGE ...]"""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.rglob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def examples(page: Path) -> list[str]:
    """The page's Python blocks, each padded so that a traceback gives the page's own line numbers."""
    text = page.read_text("utf-8")
    blocks = [block for block in FENCED.finditer(text) if block[1] == "python"]
    return ["\n" * text.count("\n", 0, block.start(2)) + block[2] for block in blocks]


def pictures(page: Path) -> set[str]:
    """The files in `images/` that the page shows and that one of its examples saves."""
    text = page.read_text("utf-8")
    return {name for name in re.findall(r"images/([\w-]+\.png)\)", text) if f'savefig("{name}"' in text}


def draw(page: Path) -> None:
    """Run the page's examples until they have saved its pictures."""
    wanted, namespace = pictures(page), {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for example in examples(page):
            if not all(Path(name).exists() for name in wanted):
                exec(compile(example, str(page), "exec"), namespace)
        for name in wanted:
            shutil.copy(name, DOCS / "images")
        if page.name == "command-line.md":
            subprocess.run(
                [sys.executable, "-m", "bvarjax", "run", DOCS.parent / "configs/quickstart.toml"], check=True
            )
            shutil.copy("output/quickstart/tvp/volatility.png", DOCS / "images/quickstart.png")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        print(path.name, flush=True)
        draw(path)
