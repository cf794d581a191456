"""Every name that is taken from JAX's extension interfaces, which change more than the rest.

Each is looked up when it is first used. So one that JAX has moved cannot break the import of this
package, and stops only what needs it.
"""

import importlib
from typing import Any

import jax

_HOMES = {
    "jax.core": ("Tracer", "ShapedArray", "eval_jaxpr"),
    "jax.extend.core": (
        *("Jaxpr", "ClosedJaxpr", "Literal", "Var"),
        *("Primitive", "primitives", "jaxprs_in_params"),
    ),
    "jax.interpreters.ad": ("defjvp", "primitive_transposes", "instantiate_zeros"),
    "jax.interpreters.batching": ("primitive_batchers",),
    "jax.interpreters.mlir": ("register_lowering", "lower_fun"),
}


def __getattr__(name: str) -> Any:
    home = next((home for home, names in _HOMES.items() if name in names), None)
    if home is None:
        raise AttributeError(name)
    try:
        found = globals()[name] = getattr(importlib.import_module(home), name)
    except (ImportError, AttributeError) as error:
        raise RuntimeError(
            f"This call needs `{home}.{name}`, which JAX {jax.__version__} does not have. Upgrade "
            "optax_adgd, or install an earlier JAX."
        ) from error
    return found
