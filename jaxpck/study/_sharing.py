"""Splitting a replicate's program into what all replicates share and what depends on the key.

XLA moves next to nothing out of a loop, so distances and correlations between fixed sites would be
worked out for every replicate. The program, a jaxpr, is flattened into *steps* between numbered
values, and the steps that the key does not reach are run once.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import count
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
# These, and masks made from them, cost less to fuse into their users than to read from memory.
_FREE = {"broadcast_in_dim", "iota", "reshape", "squeeze"}
_MASKING = {"add", "and", "convert_element_type", "eq", "ge", "gt", "le", "lt", "ne", "not", "or"}


class _Step(NamedTuple):
    """One equation of a jaxpr, with the numbers of its inputs and its outputs.

    Numbers replace the jaxpr's own variables, since one jaxpr can be called several times.
    """

    equation: JaxprEqn
    inputs: list[int]
    outputs: list[int]


def split(
    closed: ClosedJaxpr, args: Sequence[Array], memory: float
) -> tuple[dict[int, Array], Callable[[dict[int, Array], Array], list[Array]]]:
    """Split the jaxpr of `function(key, *args)`, and compute the part that needs no key.

    Nothing is shared if that would take more than `memory` bytes.

    Returns:
        The shared values by number, and the function `rest(shared, key)` that gives the results.
    """
    numbers, constants, steps = count(), dict[int, Any](), list[_Step]()
    key, *given = inputs = [next(numbers) for _ in closed.jaxpr.invars]
    outputs = _flatten(closed, inputs, numbers, constants, steps)
    own, needed = _own_steps(steps, key, outputs, set(constants))
    sizes = {
        n: _bytes(v) for s in steps for n, v in zip(s.outputs, s.equation.outvars, strict=True)
    }
    if sum(sizes.get(n, 0) for n in needed) > memory:
        own, needed = steps, set(given)
    values = constants | dict(zip(given, args, strict=True))
    _run(_leading_to(needed, steps), values)

    def rest(shared: dict[int, Array], value: Array) -> list[Array]:
        _run(own, known := constants | shared | {key: value})
        return [known[n] for n in outputs]

    return {n: values[n] for n in needed if n not in constants}, rest


def equations(jaxpr: Jaxpr | ClosedJaxpr) -> Iterator[JaxprEqn]:
    """Yield the equations of a jaxpr, and of all the jaxprs nested in it."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params, is_leaf=lambda x: hasattr(x, "eqns")):
            if hasattr(inner, "eqns"):
                yield from equations(inner)


def largest(jaxpr: Jaxpr | ClosedJaxpr) -> int:
    """The bytes of the largest array that a jaxpr makes, and at least 8."""
    return max([8, *(_bytes(v) for equation in equations(jaxpr) for v in equation.outvars)])


def _bytes(variable: Var) -> int:
    aval = variable.aval
    return getattr(aval, "size", 0) * getattr(getattr(aval, "dtype", None), "itemsize", 8)


def _flatten(
    closed: ClosedJaxpr,
    inputs: list[int],
    numbers: Iterator[int],
    constants: dict[int, Any],
    steps: list[_Step],
) -> list[int]:
    """Append a jaxpr's equations to `steps`, with calls inlined; return its results' numbers."""

    def constant(value: object) -> int:
        constants[number := next(numbers)] = value
        return number

    def number_of(atom: Var | Literal) -> int:
        return constant(atom.val) if isinstance(atom, Literal) else named[atom]

    jaxpr = closed.jaxpr
    given = [*map(constant, closed.consts), *inputs]
    named = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    for equation in jaxpr.eqns:
        taken = list(map(number_of, equation.invars))
        inner = equation.params.get(_CALLS.get(equation.primitive.name))
        if hasattr(inner, "consts"):
            made = _flatten(inner, taken, numbers, constants, steps)
        else:
            steps.append(_Step(equation, taken, made := [next(numbers) for _ in equation.outvars]))
        named.update(zip(equation.outvars, made, strict=True))
    return list(map(number_of, jaxpr.outvars))


def _own_steps(
    steps: list[_Step], key: int, outputs: list[int], free: set[int]
) -> tuple[list[_Step], set[int]]:
    """The steps that each replicate must run, and the numbers of the other values they need.

    They are the steps that depend on the key or have effects, and those too cheap to store.
    """
    varying, own = {key}, []
    for step in steps:
        name = step.equation.primitive.name
        if step.equation.effects or varying.intersection(step.inputs):
            varying.update(step.outputs)
            own.append(step)
        elif name in _FREE or (name in _MASKING and free.issuperset(step.inputs)):
            free.update(step.outputs)
            own.append(step)
    own = _leading_to(set(outputs), own, effects=True)
    made = {key, *(n for step in own for n in step.outputs)}
    return own, {*outputs, *(n for step in own for n in step.inputs)} - made


def _leading_to(wanted: set[int], steps: list[_Step], effects: bool = False) -> list[_Step]:
    """The steps that the `wanted` values depend on; with `effects`, also any with effects."""
    wanted, kept = set(wanted), []
    for step in reversed(steps):
        if wanted.intersection(step.outputs) or (effects and step.equation.effects):
            wanted.update(step.inputs)
            kept.append(step)
    return kept[::-1]


def _run(steps: list[_Step], values: dict[int, Any]) -> None:
    """Evaluate the steps in order, adding their outputs to `values`."""
    for equation, inputs, outputs in steps:
        primitive = equation.primitive
        with equation.ctx.manager:
            params = primitive.get_bind_params(equation.params)
            made = primitive.bind(*(values[n] for n in inputs), **params)
        values.update(zip(outputs, made if primitive.multiple_results else [made], strict=True))
