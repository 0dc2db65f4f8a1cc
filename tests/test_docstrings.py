"""The docstrings can be read alone, document the public arguments, and have examples that run."""

import ast
import doctest
import inspect
import re

import jax
import numpy as np
import pytest

import jaxpck as pck

from .test_package import modules

WITHOUT_SUBJECT = re.compile(r"(That|Those|These|The same|And|But|Also|It|Its|Their|They|As)\b")


def public(module=pck, prefix=""):
    """Each public function, class and method, by its name."""
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public(value, f"{prefix}{name}.")
            continue
        yield prefix + name, value
        for member, method in inspect.getmembers(value) if inspect.isclass(value) else ():
            is_ours = (getattr(method, "__module__", None) or "").startswith("jaxpck")
            if member[0] != "_" and inspect.isroutine(method) and callable(method) and is_ours:
                yield f"{prefix}{name}.{member}", method


def test_no_docstring_opens_without_a_subject():
    kinds = ast.Module | ast.ClassDef | ast.FunctionDef
    found = [
        (parts, text)
        for parts, tree in modules()
        for node in ast.walk(tree)
        if isinstance(node, kinds) and WITHOUT_SUBJECT.match(text := ast.get_docstring(node) or "")
    ]
    assert found == []


def test_every_public_argument_is_documented():
    missing = [
        f"{name}({argument})"
        for name, value in public()
        if not inspect.isclass(value) or "Args:" in inspect.getdoc(value)
        for argument in inspect.signature(
            value.__init__ if inspect.isclass(value) else value
        ).parameters
        if argument != "self" and not re.search(rf"\b{argument}\b", inspect.getdoc(value) or "")
    ]
    assert missing == []


EXAMPLES = {inspect.getdoc(x): name for name, x in public() if ">>>" in (inspect.getdoc(x) or "")}


@pytest.fixture(scope="module")
def names():
    """What an example may use without defining it, as the reference page says."""
    rng = np.random.default_rng(0)
    coords, population = rng.uniform(0, 20, (60, 2)), rng.integers(500, 5000, 60)
    risk = np.exp(0.5 * np.sin(coords[:, :1] / 3) + 0.5 * np.cos(coords[:, 1:] / 4)) * [0.005, 0.02]
    cases = rng.poisson(population[:, None] * risk)
    data = pck.Counts(coords, cases, population, names=["rare", "common"])
    found = {"coords": coords, "cases": cases, "population": population, "data": data}
    found |= {"grid": pck.Grid((0, 0, 20, 20), resolution=1), "fitted": pck.lognormal.fit(data)}
    return found | {"pck": pck, "np": np, "jax": jax}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpck.JaxpckWarning")
@pytest.mark.parametrize("text", EXAMPLES, ids=EXAMPLES.values())
def test_the_examples_run(text, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(text, dict(names), EXAMPLES[text], None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried > 0
    assert failed == 0
