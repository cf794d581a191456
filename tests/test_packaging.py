"""The package as a user installs it."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.test_docs import ROOT, examples, output

uv = pytest.importorskip("uv")


def run(*command, cwd):
    environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
    result = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_a_plain_install_runs_the_readme_example(source, tmp_path):
    checkout, tool = tmp_path / "checkout", uv.find_uv_bin()
    shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*", "__pycache__", "results"))
    if source == "wheel":
        run(tool, "build", "--wheel", "--python", sys.executable, cwd=checkout)
        (requirement,) = checkout.glob("dist/*.whl")
        names = zipfile.ZipFile(requirement).namelist()
        assert {name.split("/")[0] for name in names if "dist-info" not in name} == {"optax_adgd"}
        assert "optax_adgd/py.typed" in names
    else:
        identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for command in (["init"], ["add", "."], [*identity, "commit", "-m", "Snapshot"]):
            run("git", *command, cwd=checkout)
        requirement = f"git+{checkout.as_uri()}"
    run(tool, "venv", "--python", sys.executable, "user", cwd=tmp_path)
    run(tool, "pip", "install", "--python", "user", str(requirement), cwd=tmp_path)
    checks = """
import importlib.util, jax, optax
settings = dict(jax.config.values)
import optax_adgd
assert jax.config.values == settings and "site-packages" in optax_adgd.__file__
assert not any(map(importlib.util.find_spec, ["flax", "sklearn", "matplotlib", "experiments"]))
"""
    program = checks + examples(ROOT / "README.md")
    assert run(tmp_path / "user/bin/python", "-c", program, cwd=tmp_path) == output(
        ROOT / "README.md"
    )
