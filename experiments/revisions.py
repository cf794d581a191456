"""The package as it was at a git revision, for the benchmarks that compare with a release."""

import functools
import importlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from types import ModuleType

from experiments.errors import InputError

_PACKAGE = "optax_adgd"


def package_at(revision: str) -> bytes:
    """As a tar file."""
    command = ["git", "archive", "--end-of-options", revision, _PACKAGE]
    archive = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True)
    if archive.returncode:
        raise InputError(
            f"Cannot read the package at {revision!r}: {archive.stderr.decode().strip()}. "
            "Name a commit of a git clone of this project."
        )
    return archive.stdout


def extract(package: bytes, directory: str) -> None:
    with tarfile.open(fileobj=io.BytesIO(package)) as archive:
        archive.extractall(directory, filter="data")


@functools.cache
def imported(revision: str) -> ModuleType:
    """Beside this checkout's package, which keeps the name. So nothing of it can be pickled."""
    package, ours = package_at(revision), _take_modules()
    with tempfile.TemporaryDirectory() as directory:
        extract(package, directory)
        sys.path.insert(0, directory)
        try:
            return importlib.import_module(_PACKAGE)
        finally:
            sys.path.remove(directory)
            _take_modules()
            sys.modules.update(ours)


def _take_modules() -> dict[str, ModuleType]:
    names = [name for name in sys.modules if name.partition(".")[0] == _PACKAGE]
    return {name: sys.modules.pop(name) for name in names}


def output_of(package: bytes, module: str, arguments: list[str], inputs: bytes = b"") -> bytes:
    """The ``answers.pickle`` that ``module`` writes, in a process that imports that package."""
    with tempfile.TemporaryDirectory() as directory:
        extract(package, directory)
        (Path(directory) / "inputs.pickle").write_bytes(inputs)
        paths = os.pathsep.join([directory, str(Path(__file__).parents[1])])
        command = [sys.executable, "-m", module, *arguments]
        subprocess.run(command, cwd=directory, env=os.environ | {"PYTHONPATH": paths}, check=True)
        return (Path(directory) / "answers.pickle").read_bytes()


def require_revision(imported: str) -> None:
    """In such a process."""
    if not Path(imported).is_relative_to(Path.cwd()):
        sys.exit(f"The package came from {imported}, not from the revision.")
