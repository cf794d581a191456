import os
from pathlib import Path

import jax
import pytest

DATA = Path(os.environ.get("ADGD_DATA_DIR", Path(__file__).parents[2] / "shared" / "data"))

# The suite is mostly compilation, and more LLVM passes would not make it any stricter.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def data_dir():
    if not (DATA / "mushrooms.bz2").exists():
        pytest.skip(f"needs the real data sets in {DATA} (set ADGD_DATA_DIR)")
    return DATA


@pytest.fixture(autouse=True, scope="module")
def _free_compiled_programs():
    # Thousands of live executables exhaust the process's memory mappings.
    yield
    jax.clear_caches()
