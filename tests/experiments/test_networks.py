import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from huggingface_hub.errors import HfHubHTTPError, LocalEntryNotFoundError
from scipy.stats import norm
from sklearn.linear_model import Ridge

import optax_adgd as oa
from experiments import revisions
from experiments.data.named import Split
from experiments.errors import InputError
from experiments.networks import encoder, loops, pretrained, protocol, trials, variational
from experiments.networks.models import MLP, DenseNet, ResNet
from experiments.networks.optimizers import OPTIMIZERS
from experiments.networks.training import Trainer, augment


def images():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=64)
    pixels = (rng.integers(100, size=(64, 8, 8, 3)) + 150 * labels[:, None, None, None]).astype(
        np.uint8
    )
    return Split("generated", (pixels[:48], labels[:48]), (pixels[48:], labels[48:]))


def small_run(directory):
    small = protocol.Protocol("small", ResNet(2, (1,)), epochs=12, seeds=1, batch_size=8)
    return protocol.run(small, images(), ["default"], directory)


@pytest.mark.parametrize(("model", "count"), [(ResNet(), 11_173_962), (DenseNet(), 6_956_298)])
def test_the_models_have_the_standard_parameter_counts(model, count):
    shapes = jax.eval_shape(lambda: model.init(jax.random.key(0), jnp.zeros((1, 32, 32, 3)), False))
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes["params"])) == count


def test_sgd_follows_the_appendix():
    rates = [protocol.rate_at("sgd", epoch, 200) for epoch in (0, 119, 120, 159, 160)]
    assert rates == pytest.approx([0.2, 0.2, 0.02, 0.02, 0.002])
    assert (protocol.rate_at("sgdm", 0, 200), protocol.rate_at("adam", 199, 200)) == (0.1, 1e-3)


def test_augmentation_shifts_by_up_to_four_and_flips():
    dot = jnp.zeros((2000, 32, 32, 1), jnp.uint8).at[:, 10, 5].set(1)
    _, rows, columns, _ = np.array(augment(jax.random.key(0), dot)).nonzero()
    assert set(rows) == set(range(6, 15)) and set(columns) == {*range(1, 10), *range(22, 31)}


def test_a_gradient_budget_counts_the_second_gradient():
    trainer, steps = (
        Trainer(MLP(8, 2), images(), lambda _: oa.adsgd(preset="network"), batch_size=8),
        [],
    )
    step = trainer.step
    trainer.step = lambda *args: steps.append(1) or step(*args)
    outcome = trials.train(trainer, trials.Trial("", seed=0, decays=False), 100)
    assert outcome.accuracies[-1] == 100 and len(steps) == 50


def test_the_cosine_decay_is_optaxs():
    seen, trainer = [], Trainer(MLP(8, 2), images(), OPTIMIZERS["SGD"], batch_size=8)
    step = trainer.step
    trainer.step = lambda *args: seen.append(args[-1].multiplier) or step(*args)
    trials.train(trainer, trials.Trial("SGD", seed=0, decays=True, rate=0.1), 30)
    np.testing.assert_allclose(seen, optax.cosine_decay_schedule(1.0, 30)(np.arange(30)), atol=1e-6)


@pytest.mark.parametrize("best", [1e-5, 0.01, 3.0])
def test_a_tuned_rate_is_never_at_the_edge_of_those_tried(best):
    tried = []
    score = lambda rate: tried.append(rate) or -abs(np.log(rate / best))
    assert trials.climb(score, 0.01) == best
    assert min(tried) < best < max(tried)
    with pytest.raises(RuntimeError, match="still rises"):
        trials.climb(lambda rate: rate, 0.01)


def test_a_journal_keeps_whole_trials_across_an_interruption(tmp_path):
    path, first = tmp_path / "trials", trials.Outcome([1.0, 2.0], 0.5)
    trials.Journal(path).recall("first", lambda: first)
    path.write_text(path.read_text() + '\n["second", [[1.0, ')
    trials.Journal(path).recall("second", lambda: trials.Outcome([3.0], None))
    assert trials.Journal(path).outcomes == {"first": first, "second": ([3.0], None)}


def test_the_variational_task_scores_against_the_exact_posterior():
    features, targets = variational.diabetes().train
    mean, deviation = variational.posterior(features, targets)
    ridge = Ridge(0.7**2, fit_intercept=False).fit(features.astype(float), targets)
    np.testing.assert_allclose(mean, ridge.coef_, atol=1e-4)
    shifted = variational.overlap((mean + deviation, deviation), (mean, deviation))
    assert shifted == pytest.approx(200 * norm.cdf(-0.5), 1e-4)


def tokens_or_skip(tokenize, text):
    try:
        return tokenize(text)[None]
    except (HfHubHTTPError, LocalEntryNotFoundError):
        pytest.skip("needs a model from the Hugging Face Hub")


@pytest.mark.slow
def test_the_language_model_is_the_pretrained_one():
    tokens = tokens_or_skip(pretrained.tokenize, "The president of the United States of America")
    logits, _ = pretrained.DistilGPT2().init_with_output(jax.random.key(0), tokens, False)
    assert logits[0, [4, 6]].argmax(-1).tolist() == tokens[0, [5, 7]].tolist()  # States, America


@pytest.mark.slow
def test_the_encoder_is_the_pretrained_one_until_lora_has_moved():
    """The sentences and their cosines are those of Sentence Transformers' quick start."""
    texts = "The weather is lovely today.", "It's so sunny outside!", "He drove to the stadium."
    model, vectors = encoder.TunedBlocks(2), []
    for text in texts:
        hidden = encoder.frozen_blocks(tokens_or_skip(encoder.tokenize, text))
        variables = model.init(jax.random.key(0), hidden, False)
        sown = model.apply(variables, hidden, False, mutable="intermediates")[1]["intermediates"]
        vectors.append(sown["sentence"][0][0] / jnp.linalg.norm(sown["sentence"][0]))
    np.testing.assert_allclose(np.array(vectors[1:]) @ vectors[0], [0.6660, 0.1046], atol=1e-3)


def test_the_cart_and_pole_follow_newtons_laws():
    """The push is the rate of change of the momentum of both."""
    cart = jnp.array([0.0, 0.3, 0.1, -0.5])
    momentum = lambda cart: 1.1 * cart[1] + 0.1 * 0.5 * cart[3] * jnp.cos(cart[2])
    rates = (loops.pushed(cart, True) - cart) / 0.02
    assert jax.jvp(momentum, (cart,), (rates,))[1] == pytest.approx(10, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("age", [1000, 100_000])
def test_adapt_recovers_from_a_shift_about_as_soon_as_adam(age):
    recovery = lambda optimizer: loops.shifting_regression(optimizer, jax.random.key(0), age)
    steps, state = recovery(oa.adapt())
    assert 0 < steps < 1.5 * recovery(optax.adam(1e-2))[0] and oa.diagnose(state) is None


@pytest.mark.slow
def test_diagnose_names_the_base_that_trains_a_gan():
    """A game is chaotic, so rounding decides each run, and only counts over seeds can be tested."""

    def trained_and_reported(optimizer):
        run = jax.jit(lambda seed: loops.ring_gan(optimizer, jax.random.key(seed), 4000))
        runs = list(map(run, range(8)))
        reports = [oa.diagnose(states) for _, states in runs]
        assert all("b1=0.5" in report for report in filter(None, reports))
        return sum(int(modes) >= 4 for modes, _ in runs), 8 - reports.count(None)

    trained, reported = trained_and_reported(oa.adapt())
    assert trained <= 1 and reported >= 3  # about three runs in four explode
    trained, reported = trained_and_reported(oa.adapt(optax.adam(1.0, b1=0.5)))
    assert trained >= 3 and reported <= 2  # three in four are trained, and one in twenty explodes


def test_a_release_is_imported_beside_this_checkout():
    try:
        first = revisions.imported("8b102c1")
    except InputError:
        pytest.skip("needs the project's git history")
    assert not hasattr(first, "adapt") and sys.modules["optax_adgd"] is oa


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    command = [sys.executable, "-m", "tests.experiments.test_networks", str(tmp_path / "killed")]
    with subprocess.Popen(
        command, cwd=Path(__file__).parents[2], stderr=subprocess.DEVNULL
    ) as child:
        # As soon as the third checkpoint begins to be written.
        while child.poll() is None and not list(tmp_path.glob("killed/*/*/3*")):
            time.sleep(0.002)
        child.kill()
    assert child.returncode == -signal.SIGKILL
    resumed, whole = small_run(tmp_path / "killed"), small_run(tmp_path / "whole")
    assert whole.panels[2].curves[0].y[-1] < whole.panels[2].curves[0].y[0] / 2
    for left, right in zip(resumed.panels, whole.panels, strict=True):
        np.testing.assert_array_equal(left.curves[0].y, right.curves[0].y)


if __name__ == "__main__":
    small_run(Path(sys.argv[1]))
