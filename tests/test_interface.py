"""Everything that a program may rely on. The fixture only grows, and each of its lines holds for
good: python -m tests.test_interface appends what is missing.
"""

import argparse
import ast
import dataclasses
import enum
import inspect
import re
from pathlib import Path

import pytest

import jaxpck as pck
from jaxpck._cli.parser import build_parser

UNSET = ("None", "False")
FIXTURE = Path(__file__).parent / "fixtures" / "interface.txt"


def arguments(function):
    found = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in found if p.name != "self"]
    return str(inspect.Signature(bare))


def of_class(path, kind):
    if issubclass(kind, enum.Enum):
        yield from (f"{path}.{member.name} = {member.value}" for member in kind)
    # Results are made by the library, so only a constructor that it documents is public.
    built = "Args:" in inspect.getdoc(kind) or issubclass(kind, pck.Structure)
    yield path + (arguments(kind.__init__) if built else "")
    ours = [base for base in kind.__mro__ if base.__module__.startswith("jaxpck")]
    names = {name for base in ours for name in [*vars(base), *inspect.get_annotations(base)]}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    for name in sorted(name for name in names if name[0] != "_"):
        if not isinstance(member := getattr(kind, name, None), enum.Enum):
            yield f"{path}.{name}" + (arguments(member) if callable(member) else "")


def of_module(module, prefix=""):
    for name in module.__all__:
        value, path = getattr(module, name), prefix + name
        if inspect.ismodule(value):
            yield from of_module(value, f"{path}.")
        else:
            yield from (
                of_class(path, value) if inspect.isclass(value) else [path + arguments(value)]
            )


def of_commands():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions[1:]:
            facts = {
                key: getattr(action, key) for key in ("nargs", "choices", "default", "required")
            }
            shown = [f"{key}={value}" for key, value in facts.items() if str(value) not in UNSET]
            yield " ".join(["jaxpck", command, *(action.option_strings or ["FILE"]), *shown])


def interface():
    return [*of_module(pck), *of_commands()]


def parameters(signature):
    """The positional and the other parameters, each with its default or None."""
    found = ast.parse(f"def f{signature}: pass").body[0].args
    named = [*found.posonlyargs, *found.args]
    defaults = [None] * (len(named) - len(found.defaults)) + found.defaults
    stars = [("*", found.vararg), ("**", found.kwarg)]
    return [
        [(x.arg, value and ast.unparse(value)) for x, value in zip(*pair, strict=True)]
        for pair in [(named, defaults), (found.kwonlyargs, found.kw_defaults)]
    ], [star for star, present in stars if present]


def holds(released, current):
    """Whether the lines are the same, but for optional arguments, choices or values at the end."""
    if " nargs=+" in current and " nargs=+" not in released:
        released, current = released.replace(" nargs=2", ""), current.replace(" nargs=+", "")
    before, bracket, after = released.partition("']")
    if bracket and current.startswith(f"{before}', ") and current.endswith(bracket + after):
        return True
    old, new = (re.fullmatch(r"([\w.]+)(\(.*\))", line) for line in (released, current))
    if released == current or not (old and new and old[1] == new[1]):
        return released == current
    (before, stars), (after, stars_after) = parameters(old[2]), parameters(new[2])
    return stars == stars_after and all(
        now[: len(was)] == was and all(default for _, default in now[len(was) :])
        for was, now in zip(before, after, strict=True)
    )


def missing():
    recorded = FIXTURE.read_text().splitlines()
    return [line for line in interface() if line not in recorded]


def test_every_released_line_still_holds():
    current = interface()
    lines = FIXTURE.read_text().splitlines()
    assert [line for line in lines if not any(holds(line, now) for now in current)] == []


def test_every_public_name_is_recorded():
    assert missing() == []


@pytest.mark.parametrize(
    ("current", "expected"),
    [
        ("f(a, b=1, *, c=2, d=3)", True),
        ("f(a, b=1, d=None, *, c=2)", True),
        ("f(a, b=1, *, c=2, d)", False),
        ("f(a, d=0, b=1, *, c=2)", False),
        ("f(a, b=10, *, c=2)", False),
        ("f(a, *, b=1, c=2)", False),
        ("f(a, b=1)", False),
        ("g(a, b=1, *, c=2)", False),
    ],
)
def test_only_optional_arguments_may_be_added(current, expected):
    assert holds("f(a, b=1, *, c=2)", current) == expected


def test_choices_may_be_added_and_not_lost():
    assert holds("--f choices=['a'] default=a", "--f choices=['a', 'b'] default=a")
    assert not holds("--f choices=['a'] default=a", "--f choices=['a', 'b'] default=b")
    assert holds("--f choices=['a']", "--f nargs=+ choices=['a', 'b']")
    assert not holds("--f nargs=+ choices=['a']", "--f choices=['a']")
    assert not holds("--f choices=['a', 'b']", "--f choices=['a']")


if __name__ == "__main__":
    added = missing()
    with FIXTURE.open("a") as file:
        file.writelines(f"{line}\n" for line in added)
