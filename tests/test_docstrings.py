"""Every public name is documented in full, and its examples run as they stand."""

import doctest
import importlib
import inspect

import matplotlib.pyplot as plt
import pytest

MODULES = ["", ".io", ".tomography.preprocessing", ".baselines", ".experiments"]


def public_objects():
    for suffix in MODULES:
        module = importlib.import_module(f"l2l0ops{suffix}")
        for name in module.__all__:
            if callable(getattr(module, name)):
                yield pytest.param(getattr(module, name), id=f"{suffix}.{name}".lstrip("."))


each_public_object = pytest.mark.parametrize("public", list(public_objects()))


@each_public_object
def test_the_docstring_has_its_sections(public):
    sections = set(inspect.getdoc(public).splitlines())
    assert "Examples" in sections
    if inspect.isfunction(public):
        signature = inspect.signature(public)
        assert "Parameters" in sections or not signature.parameters
        assert "Returns" in sections or signature.return_annotation in (None, "None")


@each_public_object
def test_the_examples_run(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE)
    try:
        for examples in doctest.DocTestFinder().find(public, public.__name__, globs={}):
            runner.run(examples)
    finally:
        plt.close("all")
    assert runner.tries > 0
    assert runner.failures == 0
