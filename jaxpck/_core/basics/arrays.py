"""Array helpers shared by the whole core: precision, concreteness, safe roots.

A value is *concrete* if its numbers are known, and *traced* if it is a placeholder inside `jit`,
`vmap` or `grad`. The *host* is the CPU as NumPy uses it, where nothing is compiled. The *working
precision* is float64 or float32, as JAX is set.
"""

from collections.abc import Callable
from functools import wraps
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from .aliases import ArrayLike, Numbers, PyTree

P = ParamSpec("P")
T = TypeVar("T")


def float_dtype() -> np.dtype:
    """The working precision, which follows JAX's `jax_enable_x64` setting."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon(x: Numbers) -> float:
    """The machine epsilon of an array's type."""
    return float(jnp.finfo(x.dtype).eps)


def is_concrete(*trees: PyTree) -> bool:
    """Whether every value is known now, as opposed to traced by a transformation."""
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(trees))


def is_eager(*trees: PyTree) -> bool:
    """Whether a computation on these values would run at once, and not be traced.

    Inside `jit` even an operation on constants is traced, so concrete values are not enough, and a
    trial operation decides.
    """
    return is_concrete(trees) and is_concrete(jax.device_put(np.int32(0)))


def as_numbers(name: str, value: Any) -> Any:
    """A float64 NumPy array if `value` is concrete, otherwise a traced float array.

    Masked cells become NaN. `name` is the argument that an error names.
    """
    if not is_concrete(value):
        return jnp.asarray(value).astype(float_dtype())
    try:
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(np.float64), np.nan)
        if hasattr(value, "to_numpy") and hasattr(value, "iloc"):
            return value.astype("float64").to_numpy()
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers: {error}") from None


def on_device(value: ArrayLike) -> Array:
    """`value` as a JAX array in the working precision. A concrete one is cast without compiling."""
    if not is_concrete(value):
        return jnp.asarray(value).astype(float_dtype())
    return constant(np.asarray(value, dtype=float_dtype()))


def constant(value: np.ndarray) -> Array:
    """A copy of a NumPy array on the device, which stays concrete even if made inside `jit`."""
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(value, order="C"))


def namespace(*arrays: PyTree) -> ModuleType:
    """The module to compute with: `jax.numpy` if any of the arrays is JAX's, otherwise NumPy."""
    return jnp if any(isinstance(x, jax.Array) for x in jax.tree.leaves(arrays)) else np


def special(*arrays: PyTree) -> ModuleType:
    """The module of special functions: JAX's if any of the arrays is JAX's, otherwise SciPy's."""
    return scipy.special if namespace(*arrays) is np else jax.scipy.special


def to_host(tree: T) -> T:
    """A concrete pytree with its JAX arrays turned into NumPy arrays."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) else x, tree)


def on_host_if_concrete(tree: T) -> T:
    """A pytree with NumPy arrays for its JAX arrays, or unchanged if any value is traced.

    Arithmetic on a concrete result then compiles nothing.
    """
    return to_host(tree) if is_concrete(tree) else tree


def numpy_for(*trees: PyTree) -> ModuleType:
    """NumPy if every value is concrete, wherever it is held, and otherwise `jax.numpy`."""
    return np if is_concrete(trees) else jnp


def to_device(tree: T) -> T:
    """A pytree with its NumPy arrays turned into JAX arrays, floats in the working precision."""

    def put(x: object) -> object:
        if not isinstance(x, np.ndarray | np.generic):
            return x
        return constant(np.asarray(x, float_dtype() if x.dtype.kind == "f" else None))

    return jax.tree.map(put, tree)


def without_gradient(tree: T) -> T:
    """A pytree with `stop_gradient` applied. Concrete arrays stay concrete, even inside `jit`."""
    return jax.tree.map(lambda x: x if is_concrete(x) else jax.lax.stop_gradient(x), tree)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Make every matrix product traced in `function` ask for the highest precision.

    NVIDIA GPUs otherwise multiply float32 in TF32, which keeps three digits.
    """

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def safe_sqrt(x: Array) -> Array:
    """The square root, with its derivative at 0 taken as 0."""
    return np.sqrt(x) if namespace(x) is np else _safe_sqrt(x)  # type: ignore[return-value]


@jax.custom_jvp
def _safe_sqrt(x: Array) -> Array:
    return jnp.sqrt(x)


@_safe_sqrt.defjvp
def _safe_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _safe_sqrt(primals[0])
    return root, tangents[0] * divide(0.5, root)


def divide(top: Numbers | float, bottom: Array) -> Array:
    """`top / bottom`, and 0 with a finite gradient where `bottom` is 0."""
    xp = namespace(top, bottom)
    empty = bottom == 0
    return xp.where(empty, 0, top / xp.where(empty, 1, bottom))


def diagonal(matrices: Array) -> Array:
    """The diagonals of a stack of matrices."""
    xp = namespace(matrices)
    return xp.diagonal(matrices, axis1=-2, axis2=-1)


def outer(x: Array) -> Array:
    """The outer product of each vector in a stack with itself."""
    return x[..., :, None] * x[..., None, :]


def own_blocks(matrix: Numbers, count: int) -> Any:
    """The `count` equal blocks on a square matrix's diagonal, as `(count, size, size)`."""
    size = len(matrix) // count
    return matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)]


def power_of_two(n: int) -> int:
    """The smallest power of two that is at least `n`."""
    return 1 << max(n - 1, 0).bit_length()


def known(value: ArrayLike | None) -> np.ndarray | None:
    """The value as a NumPy array, seen through `grad`; None under `jit` or `vmap`, or for None."""
    found = value.to_concrete_value() if isinstance(value, jax.core.Tracer) else value
    return None if found is None else np.asarray(found)


def concrete(value: ArrayLike) -> np.ndarray:
    """The value as a NumPy array, seen through `grad`; a `ValueError` under `jit` or `vmap`."""
    if (found := known(value)) is None:
        raise ValueError(
            "this is planned on the host, so under jit and vmap the coordinates of the sites and "
            "the targets must be constants. Close over them."
        )
    return found
