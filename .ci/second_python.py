"""Prints the newest installed Python of 3.11 or later whose version is not this one's."""

import shutil
import subprocess
import sys
from pathlib import Path


def find() -> str:
    for minor in range(20, 10, -1):
        name = f"python3.{minor}"
        candidates = [shutil.which(name), *Path.home().glob(f".pyenv/versions/*/bin/{name}")]
        for path in filter(None, candidates if minor != sys.version_info.minor else []):
            # A pyenv shim exists for versions that it will not run.
            if subprocess.run([path, "-c", ""], capture_output=True).returncode == 0:
                return str(path)
    return ""


print(find())
