"""Saved states resume bit for bit, and states saved by a release always restore.

``python -m tests.library.test_checkpoints`` saves a state for any method that has none.
The existing files are never rewritten: a format change needs a migration instead.
"""

from pathlib import Path

import jax
import orbax.checkpoint as ocp
import pytest
from flax import serialization

from tests.library.catalogue import FACTORIES, build, loss, start
from tests.library.helpers import assert_close, assert_identical, make_step

SAVED = Path(__file__).parent / "saved_states" / "0.1"


def stepper(name):
    step = jax.jit(make_step(build(name), loss))

    def advance(run, steps):
        for _ in range(steps):
            run = dict(zip(("params", "state"), step(run["params"], run["state"]), strict=True))
        return run

    return advance


def fresh(name):
    return {"params": start(), "state": build(name).init(start())}


@pytest.mark.parametrize("name", FACTORIES)
def test_resumes_bit_for_bit(name, tmp_path):
    advance = stepper(name)
    saved = advance(fresh(name), 3)
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "run", saved)
        checkpointer.wait_until_finished()
        from_orbax = checkpointer.restore(tmp_path / "run", fresh(name))
    from_flax = serialization.from_bytes(fresh(name), serialization.to_bytes(saved))
    for restored in (from_orbax, from_flax):
        assert_identical(advance(restored, 25), advance(saved, 25))


@pytest.mark.parametrize("name", FACTORIES)
def test_a_released_state_restores_and_continues(name):
    template = {"run": fresh(name), "later_params": start()}
    stored = serialization.msgpack_restore((SAVED / f"{name}.msgpack").read_bytes())
    layout = lambda tree: jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype), tree)
    assert layout(stored) == layout(serialization.to_state_dict(template))
    restored = serialization.from_state_dict(template, stored)
    assert_close(stepper(name)(restored["run"], 2)["params"], restored["later_params"], 1e-4)


if __name__ == "__main__":
    SAVED.mkdir(parents=True, exist_ok=True)
    for method in FACTORIES:
        if not (path := SAVED / f"{method}.msgpack").exists():
            run = stepper(method)(fresh(method), 3)
            later = stepper(method)(run, 2)["params"]
            path.write_bytes(serialization.to_bytes({"run": run, "later_params": later}))
