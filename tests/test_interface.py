"""Everything that a program may rely on. Lines are added to the fixture, and never changed
but for new optional arguments at the end: python -m tests.test_interface writes it.
"""

import argparse
import dataclasses
import enum
import inspect
from pathlib import Path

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


def test_the_public_interface_is_the_released_one():
    assert interface() == FIXTURE.read_text().splitlines()


if __name__ == "__main__":
    FIXTURE.write_text("\n".join(interface()) + "\n")
