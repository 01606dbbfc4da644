"""Every public object documents its arguments and its result, with an example that runs."""

import doctest
import inspect
import re

import pytest

import bvarjax as bv
from docs.site import ROOT, methods, public
from tests.test_docs import examples

OBJECTS = dict(public())
OBJECTS |= {f"{name}.{own}": method for name, found in OBJECTS.items() for own, method in methods(found).items()}


@pytest.fixture(scope="module")
def assumed():
    names = {}
    exec(examples(ROOT / "docs/reference.md")[0], names)
    return names


@pytest.mark.parametrize("name", OBJECTS)
def test_docstring_is_complete(name):
    found, text = OBJECTS[name], inspect.getdoc(OBJECTS[name])
    assert "Examples:" in text
    if not (inspect.isclass(found) and issubclass(found, Exception)):
        signature = inspect.signature(found)
        arguments = [argument for argument in signature.parameters if argument != "self" and argument[0] != "_"]
        assert [argument for argument in arguments if not re.search(rf"^ +\**{argument}:", text, re.MULTILINE)] == []
        assert inspect.isclass(found) or signature.return_annotation is None or "Returns:" in text
        assert "<factory>" not in str(signature)


@pytest.mark.slow
def test_examples_run(assumed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for name, found in OBJECTS.items():
        runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(found), dict(assumed), name, None, 0))
    assert runner.tries > len(OBJECTS) and not runner.failures


def test_defaults_show_as_code():
    assert "volatility: bvarjax.volatility.base.Volatility | None = bv.volatility.Primiceri()" in str(
        inspect.signature(bv.TVPVAR)
    )
