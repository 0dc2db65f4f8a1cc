"""Names for the kinds of value that the package passes around, for use in annotations.

Docstrings give shapes with one set of letters: `n` rows or sites, `m` targets, `d` coordinates,
`p` variables, `k` structures and `T` times.
"""

from typing import Any, TypeAlias

import numpy as np
import numpy.typing
from jax import Array

# An array that is NumPy's while its values are known, and JAX's on a device or when it is traced.
Numbers: TypeAlias = np.ndarray | Array
# Numbers as a user may give them: a scalar, nested lists, an array, or a pandas object.
ArrayLike: TypeAlias = numpy.typing.ArrayLike | Array
# Arrays in any nest of tuples, lists, dicts and Equinox modules. Python has no type for that.
PyTree: TypeAlias = Any
