"""Where pickles of release 0.1 look for the results of a sweep."""

from typing import Any


def __getattr__(name: str) -> Any:
    # On demand, since solving imports nothing from training.
    from optax_adgd._training import sweep

    return getattr(sweep, name)
