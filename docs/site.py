"""MkDocs hooks: the README as the first page, the files that pages link to, and the reference's entries."""

import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bvarjax as bv
from bvarjax.core.spec import Spec

ROOT = Path(__file__).parents[1]


def public() -> Iterator[tuple[str, Any]]:
    """Each public class and function under the name that users write, then the classes that a fit returns."""
    exported = {name: getattr(bv, name) for name in bv.__all__}
    yield from ((f"bv.{name}", found) for name, found in exported.items() if not inspect.ismodule(found))
    for name, module in exported.items():
        if inspect.ismodule(module):
            members = {f"bv.{name}.{member}": getattr(module, member) for member in module.__all__}
            yield from ((path, found) for path, found in members.items() if found is not Any)
    yield from ((kind.__name__, kind) for kind in bv.Fit.__subclasses__())
    returned = {inspect.signature(method).return_annotation for method in methods(bv.Fit).values()}
    for kind in sorted(filter(inspect.isclass, returned), key=str):
        if kind.__module__.startswith("bvarjax.") and kind not in exported.values() and kind.__name__ != "Report":
            yield kind.__name__, kind


def methods(found: Any) -> dict[str, Any]:
    """The methods that users call. Those of a specification are hooks for the samplers."""
    if not inspect.isclass(found) or issubclass(found, Spec | Exception | tuple):
        return {}
    return {name: method for name, method in inspect.getmembers(found, inspect.isfunction) if name[0] != "_"}


def on_files(files: Any, config: Any) -> Any:
    """Add what lies outside `docs/`."""
    from mkdocs.structure.files import File

    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    for path in [
        ROOT / "LICENSE",
        *ROOT.glob("notebooks/*.ipynb"),
        *ROOT.glob("configs/*.toml"),
        *ROOT.glob("replications/output/*"),
    ]:
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point links at those files, and append an entry for each public object to the reference."""
    markdown = re.sub(r"\]\(\.\./((?:\.\./)*(?:notebooks|configs|replications/output)/)", r"](\1", markdown)
    if page.file.src_uri == "reference.md":
        for name, found in public():
            if inspect.isclass(found) and issubclass(found, tuple):  # Griffe cannot inspect a named tuple's arguments.
                markdown += f"\n## {name}\n\n```text\n{inspect.getdoc(found)}\n```\n"
                continue
            options = f"heading: {name}, toc_label: {name}, " + (
                "inherited_members: true" if methods(found) else "members: false"
            )
            markdown += f"\n::: {found.__module__}.{found.__qualname__}\n    options: {{{options}}}\n"
    return markdown


def on_page_content(html: str, page: Any, **_: Any) -> str:
    """Head each class of the reference by the name that users write, which the theme does only for functions."""
    if page.file.src_uri == "reference.md":
        for name, found in public():
            anchor = re.escape(f"{found.__module__}.{found.__qualname__}")
            html = re.sub(rf'(<h2 id="{anchor}"[^>]*>\s*)<code>\w+</code>', rf"\g<1>{name}", html)
    return html
