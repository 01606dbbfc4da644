"""The manual's examples run, its links lead somewhere, and its table of combinations is true."""

import itertools
import re
from pathlib import Path

import nbformat
import pytest

import bvarjax as bv
from docs.pictures import FENCED, PAGES, examples, pictures

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
MOST_DRAWS = 200


def name(path):
    return path.relative_to(ROOT).as_posix()


def prose(path):
    if path.suffix == ".ipynb":
        cells = nbformat.read(path, as_version=4).cells
        return "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    return FENCED.sub("", path.read_text("utf-8"))


def links(path):
    """The file and anchor of each relative link."""
    targets = re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(path)))
    parts = [target.partition("#") for target in targets if "://" not in target]
    return [((path.parent / file).resolve() if file else path, anchor) for file, _, anchor in parts]


def anchors(path):
    headings = re.findall(r"^#+ (.*)$", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:R-hat exceeds:bvarjax.ConvergenceWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    def short_fit(*arguments, full_fit=bv.fit, **settings):
        return full_fit(*arguments, **{"num_samples": MOST_DRAWS, "num_warmup": MOST_DRAWS} | settings)

    monkeypatch.setattr(bv, "fit", short_fit)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)
    assert all((tmp_path / picture).exists() for picture in pictures(page))


@pytest.mark.parametrize("path", PAGES + NOTEBOOKS, ids=name)
def test_links_resolve(path):
    broken = [
        (file, anchor) for file, anchor in links(path) if not file.exists() or anchor and anchor not in anchors(file)
    ]
    assert not broken


def test_each_command_names_a_module_of_the_project():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    paths = {module: ROOT.joinpath(*module.split(".")) for module in re.findall(r"python -m\s+(\w+(?:\.\w+)*)", text)}
    found = {module for module, path in paths.items() if path.with_suffix(".py").exists() or path.is_dir()}
    assert found and found == set(paths)


def test_each_picture_is_drawn_by_an_example():
    """But for two, which the quickstart and a replication of many minutes draw."""
    drawn = set().union(*map(pictures, PAGES))
    assert {path.name for path in (ROOT / "docs/images").iterdir()} - drawn == {"quickstart.png", "two-modes.png"}


def test_every_page_and_notebook_is_in_an_index():
    indexes = [page for page in PAGES if page.name == "README.md"]
    listed = {file for index in indexes for file, _ in links(index)}
    assert not {path.resolve() for path in PAGES[1:] + NOTEBOOKS} - listed


def listed_combinations():
    """The names of each model, prior and volatility that the manual says go together."""
    listed = set()
    for row in re.findall(r"^\| `(?:BVAR|TVPVAR)` \|.*$", prose(ROOT / "docs/models.md"), re.MULTILINE):
        listed |= set(itertools.product(*(re.findall(r"`(\w+)`", cell) for cell in row.split("|")[1:4])))
    return listed


def test_the_table_of_combinations_lists_exactly_those_that_are_accepted():
    accepted = set()
    for names in itertools.product(["BVAR", "TVPVAR"], bv.priors.__all__, ["None", *bv.volatility.__all__]):
        model, prior, volatility = names
        try:
            errors = None if volatility == "None" else getattr(bv.volatility, volatility)()
            getattr(bv, model)(1, getattr(bv.priors, prior)(*[1] * (prior == "Cointegrated")), errors)
        except bv.ModelError:
            continue
        accepted.add(names)
    assert listed_combinations() == accepted
