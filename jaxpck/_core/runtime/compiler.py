"""The options of XLA's CPU compiler that the library asks for, and which of them it accepts."""

from functools import cache
from typing import Literal

import jax

# A tuning is a named set of options; `compiler_options` says what each is for.
Tuning = Literal["wide", "serial", "lean", "quick"]
Option = tuple[str, object]

# jaxlib 0.10.2 gives wrong sums where it fuses a matrix product with a reduction (JAX issue
# 39103). So every program hands only single products to the library that does that.
GUARD = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
_WIDE = {"xla_cpu_prefer_vector_width": 512}
TUNINGS: dict[Tuning, dict[str, object]] = {
    "wide": {**_WIDE},
    "serial": {
        **_WIDE,
        "xla_cpu_multi_thread_eigen": False,
        "xla_cpu_enable_concurrency_optimized_scheduler": False,
    },
    "lean": {
        **_WIDE,
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 2,
        "xla_llvm_disable_expensive_passes": True,
    },
    "quick": {
        "xla_cpu_use_fusion_emitters": False,
        "xla_backend_optimization_level": 0,
        "xla_llvm_disable_expensive_passes": True,
        "xla_cpu_parallel_codegen_split_count": 1,
    },
}


@cache
def compiler_options(tuning: Tuning) -> dict[str, object]:
    """The options of a tuning that the installed XLA knows.

    Args:
        tuning: "wide" for optimised code with wide vectors, "serial" for the same on one thread,
            "lean" for long programs whose time is in matrix products, which it compiles twice as
            fast, or "quick" for code that compiles fastest.
    """
    wanted = GUARD | TUNINGS[tuning]
    if accepts(*wanted.items()):  # the usual case, which then costs one trial
        return wanted
    return dict(filter(accepts, wanted.items()))


def accepts(*options: Option) -> bool:
    """Whether XLA compiles with these options. A new version may drop any of them."""
    try:
        jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
