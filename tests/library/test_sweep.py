"""Sweeps over seeds and grids."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats

import optax_adgd as oa
from tests.library.helpers import assert_close, assert_identical, compilations, train
from tests.library.test_adsgd import run


def curve(key, alpha, momentum):
    batches = jax.random.randint(key, (40, 1, 32), 0, 512)
    return {"w": run(oa.adsgd(alpha=alpha, momentum=momentum), batches)[0]}


def test_each_lane_of_a_sweep_matches_its_solo_run(x64):
    grid = {"momentum": [0.0, 0.5, 0.9], "alpha": [0.1, 1.0]}
    result = oa.sweep(curve, [7, 8, 9, 10], grid)
    assert result.runs["w"].shape == (4, 3, 2, 40, 8)
    solo = jax.jit(curve)
    for seed, i, j in np.ndindex(4, 3, 2):
        expected = solo(jax.random.key(7 + seed), grid["alpha"][j], grid["momentum"][i])
        assert_close(result.runs["w"][seed, i, j], expected["w"], 1e-6)
    final, band = result.runs["w"][:, 1, 1, -1, 0], result.band(0.9)
    interval = scipy.stats.ttest_1samp(np.array(final), 0).confidence_interval(0.9)
    assert_close([edge["w"][1, 1, -1, 0] for edge in band], [final.mean(), *interval], 1e-12)


def test_a_repeated_sweep_of_adapt_is_not_compiled_again():
    def final(key):
        return train(oa.adapt(optax.adam(1.0)), jnp.linalg.norm, jax.random.normal(key, (3,)), 5)[0]

    first = oa.sweep(final, 2).runs
    with compilations() as compiled:
        again = oa.sweep(final, 2).runs
    assert_identical(again, first)
    assert len(compiled) <= 1  # the trial of the base, which is a new optimizer each time


def test_bad_sweeps_are_named():
    with pytest.raises(ValueError, match="`alpha`"):
        oa.sweep(curve, 2, {"alpha": 0.1, "momentum": [0.0]})
    with pytest.raises(ValueError, match="at least 2 seeds"):
        oa.sweep(jax.random.normal, 1).band()
    with pytest.raises(ValueError, match="`chunk_size`"):
        oa.sweep(jax.random.normal, 1, chunk_size=0)


@pytest.mark.parametrize("chunk_size", [1, 4, 100])
def test_chunks_give_the_same_results_and_show_progress(chunk_size, capsys):
    def draw(key, shift):
        return {"bits": jax.random.bits(key, (2,)), "shift": shift, "none": jnp.zeros(0)}

    sweep = lambda **options: oa.sweep(draw, 3, {"shift": [1, 2, 3]}, **options).runs
    assert_identical(sweep(chunk_size=chunk_size, progress=True), sweep())
    assert "run 9/9" in capsys.readouterr().err


def test_by_default_the_memory_of_a_sweep_stops_growing():
    def temporaries(seeds):
        large = lambda key: jnp.sort(jax.random.uniform(key, (4_000_000,)))[0]
        compiled = jax.jit(lambda: oa.sweep(large, seeds).runs).lower().compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert 16e6 < temporaries(10_000) < min(1 << 30, 1.5 * temporaries(100))
