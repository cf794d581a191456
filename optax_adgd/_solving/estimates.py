"""Where pickles of release 0.3 look for the result of ``uncertainty``."""

from typing import Any


def __getattr__(name: str) -> Any:
    # On demand, since solving imports nothing from inference.
    from optax_adgd._inference import estimates

    return getattr(estimates, name)
