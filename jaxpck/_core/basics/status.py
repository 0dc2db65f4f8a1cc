"""Status codes, which report a failure under `jit` and `vmap`, and the error raised outside."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._wording import Either, Message
from .aliases import ArrayLike, Numbers, PyTree
from .arrays import constant, is_concrete, on_host_if_concrete, to_host


class Status(enum.IntEnum):
    """The outcome of a computation. Results hold it as an integer array; 0 is success.

    Under `jit` and `vmap` no error can be raised, so a result's `status` is the report of a
    failure. `Status(int(status)).message` gives the cause and the remedy.

    Attributes:
        OK: success.
        INVALID_INPUT: a value is not finite or not allowed, or the input has too little
            information.
        NOT_CONVERGED: an iteration did not converge.
        NOT_POSITIVE_DEFINITE: the covariance matrix of the data is not positive definite.
        ILL_CONDITIONED: the kriging system is too ill-conditioned to trust.
        SEARCH_OVERFLOW: among traced coordinates, the search for neighbours could not be sure of a
            target's nearest sites.
    """

    OK = 0
    INVALID_INPUT = 1
    NOT_CONVERGED = 2
    NOT_POSITIVE_DEFINITE = 3
    ILL_CONDITIONED = 4
    SEARCH_OVERFLOW = 5

    @property
    def message(self) -> str:
        """A description of this status, with a failure's cause and remedy."""
        return _MESSAGES[self]


_STABILISE = Message(
    "Typical causes are a smooth structure (Gaussian, Matern) with close sites and no "
    "noise, or exact measurements that contradict perfectly correlated variables. Add {}, "
    "choose a rougher structure, or {}.",
    Either("a Nugget or an error_variance", "a nugget or --error-variance"),
    Either("work in float64", "leave out --float32"),
)
_MESSAGES = {
    Status.OK: "Success.",
    Status.INVALID_INPUT: Message(
        "The input has a value that is not finite or not allowed, or too little information.{}",
        Either(
            " Build it outside jit and vmap to have the values named. With neighbors, traced "
            "data that have gaps need observed=."
        ),
    ),
    Status.NOT_CONVERGED: Message(
        "The fit did not converge. {}.",
        Either(
            "Raise max_steps, use fewer structures, or use the default optimizer",
            "Use fewer --structures",
        ),
    ),
    Status.NOT_POSITIVE_DEFINITE: Message(
        "The covariance matrix of the data is not positive definite. {}", _STABILISE
    ),
    Status.SEARCH_OVERFLOW: (
        "Among traced coordinates, the search for neighbors could not be sure of a target's "
        "nearest sites, since too many are about equally far from it. Leave out targets that "
        "are far from all the sites, give Nearest a radius, or close over the coordinates."
    ),
    Status.ILL_CONDITIONED: Message(
        "The kriging system is ill-conditioned, so the map would be wild. {}", _STABILISE
    ),
}


class JaxpckError(ValueError):
    """The error of a computation that failed outside `jit` and `vmap`.

    Attributes:
        status: the `Status` that says how it failed.
    """

    def __init__(self, status: Status, message: str | None = None) -> None:
        super().__init__(status, message)
        self.status = status

    def __str__(self) -> str:
        return self.args[1] or self.status.message


def first_failure(*checks: tuple[ArrayLike, Numbers | int]) -> Array:
    """The status of the first `(failed, status)` pair that failed, or OK."""
    on_host = is_concrete(checks)
    xp = np if on_host else jnp
    result: Any = np.int32(0)
    for failed, status in reversed(to_host(checks) if on_host else checks):
        code = int(status) if isinstance(status, Status) else status
        result = xp.where(failed, xp.asarray(code, np.int32), result)
    return constant(result) if on_host else result


def negation(flag: Numbers | bool) -> Any:
    """The elementwise `not flag`, in NumPy if `flag` is concrete, so that nothing is compiled."""
    return (on_host_if_concrete(flag)) == 0


def first_status(*codes: Numbers | int) -> Array:
    """The first of these status codes that is a failure, or OK."""
    return first_failure(*((x != 0, x) for x in (on_host_if_concrete(codes))))


def raise_on_failure(status: ArrayLike, not_converged: str | None = None) -> None:
    """Raise a `JaxpckError` if a concrete status holds a failure. A traced one is left alone.

    Args:
        status: one code, or an array of them, whose largest is raised.
        not_converged: a message to replace that of `NOT_CONVERGED`, with advice for the loop at
            hand.
    """
    if is_concrete(status) and (code := int(np.max(np.asarray(status), initial=0))):
        raise JaxpckError(Status(code), not_converged if code == Status.NOT_CONVERGED else None)


def is_one_result(result: PyTree, status: ArrayLike) -> bool:
    """Whether a result can be printed: it is concrete, and its status is not that of a batch."""
    return is_concrete(result) and not np.ndim(status)


def unless_failed(status: Numbers, numbers: Array) -> Array:
    """`numbers` where the status is OK, and NaN elsewhere. A batch's axes come first in both."""
    if is_concrete(status) and not np.any(np.asarray(status)):
        return numbers
    failed = jnp.reshape(status != 0, jnp.shape(status) + (1,) * (numbers.ndim - jnp.ndim(status)))
    return jnp.where(failed, jnp.nan, numbers)
