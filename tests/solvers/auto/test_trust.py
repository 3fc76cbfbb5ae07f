"""What `recover` trusts, and the shapes of A on which nothing can be held out."""

import tracemalloc
import warnings

import gallery
import numpy as np
import pictures
import pytest
import truth
from problems import error, gaussian, normal, planted, spikes

import csrec
from csrec._runtime import memory
from csrec.solvers._auto import candidates, exact, folds, stages, tuning
from csrec.solvers._auto.sampling import Sampling
from csrec.solvers._auto.task import Task
from csrec.solvers._base.problem import Problem


def held_out(A, y):
    problem = Problem.checked(A, y)
    sampling = Sampling.of(problem.engine)
    held = folds.folds(Task(problem, None, None, tuning.TUNING, lambda: None, sampling)).held
    assert len(held)
    return held


def test_sampled_lines_are_held_out_whole():
    mask = np.zeros((64, 10), bool)
    mask[::3] = True
    A = csrec.PartialFourier(mask.shape, mask, centered=True) @ csrec.DCT(mask.shape)
    for held in held_out(A, np.ones(220)):
        assert set(held.reshape(22, 10).sum(axis=1)) == {0, 10}


def test_what_is_held_out_of_a_recording_has_the_shape_of_its_gaps(rng):
    def usual_run(kept):
        A = csrec.Subsample(2048, kept) @ csrec.DCT(2048)
        edges = np.diff(np.r_[0, held_out(A, normal(rng, A.shape[0]))[0], 0])
        return np.median(np.flatnonzero(edges < 0) - np.flatnonzero(edges > 0))

    assert 16 <= usual_run(np.arange(2048) % 200 >= 32) <= 48
    assert usual_run(rng.random(2048) < 0.4) == 1


def test_twins_are_held_out_together_and_empty_rows_never(rng):
    A = gaussian(rng, 50, 120)
    for held in held_out(np.vstack([A, -3 * A, 0 * A]), normal(rng, 150)):
        first, second, empty = held.reshape(3, 50)
        assert first.any()
        assert first.tolist() == second.tolist()
        assert not empty.any()
    half = rng.choice(np.arange(1, 128), 40, replace=False)
    for held in held_out(
        csrec.PartialFourier(256, np.r_[half, 256 - half], real=True), np.ones(80)
    ):
        assert held[:40].tolist() == held[40:].tolist()


@pytest.mark.parametrize(
    ("name", "sampling"),
    [("camera", "symmetric"), ("brick", "variable density"), ("gravel", "lines")],
)
def test_a_picture_is_no_worse_than_the_minimum_norm_answer(name, sampling):
    assert pictures.measure(name, sampling, 128).gain() > -0.5


@pytest.mark.parametrize("copies", [2, 5])
@pytest.mark.parametrize("mixed", [False, True])
def test_rows_that_repeat_others_prove_nothing(rng, copies, mixed):
    A = gaussian(rng, 30, 200)
    A = normal(rng, (30 * copies, 30)) @ A if mixed else np.tile(A, (copies, 1))
    with pytest.warns(csrec.ConvergenceWarning, match="do not determine x"):
        assert csrec.recover(A, A @ normal(rng, 200)).error_estimate > 0.6


@pytest.mark.parametrize("seed", range(10))
def test_too_few_samples_get_a_warning(seed):
    rng = np.random.default_rng(seed)
    A = csrec.PartialDCT(512, rng.choice(512, 60, replace=False))
    with pytest.warns(csrec.ConvergenceWarning, match="do not determine x"):
        csrec.recover(A, A @ spikes(rng, 512, 30))


def test_a_fit_by_terms_that_cancel_or_trail_off_is_not_taken_for_the_signal():
    case = gallery.draw(5577)
    assert case.family == "pulses"
    assert truth.recovery(case.A, case.y, case.x).error < 1e-8


def test_a_winner_that_runs_out_of_steps_says_so(rng, monkeypatch):
    def hurried(task, _):
        call = candidates.final_call(task, candidates.Candidate("lasso", 1e-3))
        return call._replace(settings=call.settings | {"max_iter": 1})

    monkeypatch.setattr(stages, "final_call", hurried)
    A, x = gaussian(rng, 100, 200), np.arange(1.0, 201) ** -1.5
    with pytest.warns(csrec.ConvergenceWarning, match="max_iter"):
        assert csrec.recover(A, A @ x).status == "max_iter"


@pytest.mark.parametrize("shape", [(1, 1), (5, 5), (12, 10), (40, 40), (300, 20)])
@pytest.mark.parametrize("seed", range(5))
def test_a_dense_x_that_the_rows_determine(shape, seed):
    A, x = normal(np.random.default_rng(seed), shape), np.arange(1.0, shape[1] + 1)
    result = csrec.recover(A, A @ x)
    assert result.status == "fit"
    assert error(result.x, x) < 1e-9


@pytest.mark.parametrize("seed", range(8))
def test_denoising_is_as_good_as_the_universal_threshold(seed):
    rng, W = np.random.default_rng(seed), csrec.Wavelet(512, "haar")
    signal = np.repeat(normal(rng, 9), np.diff(np.r_[0, np.sort(rng.choice(512, 8, False)), 512]))
    sigma = 0.02 * np.sqrt(np.mean(signal**2))
    y = signal + sigma * normal(rng, 512)
    c = W.H @ y
    universal = W @ (c * (np.abs(c) > sigma * np.sqrt(2 * np.log(512))))
    # The threshold was given the true noise level.
    assert error(W @ csrec.recover(W, y).x, signal) < 1.1 * error(universal, signal)


def test_denoising_with_k_keeps_the_largest_entries(rng):
    x = spikes(rng, 200, 8)
    y = x + 0.1 * normal(rng, 200)
    np.testing.assert_allclose(csrec.recover(np.eye(200), y, k=8).x, y * (x != 0))


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_the_settings_of_a_batch_give_each_answer_again(rng, scale):
    A, X, _ = planted(count=3)
    X[:, 2] = rng.permutation(np.arange(1.0, 101) ** -1.5)
    A, Y = A / scale**0.5, (A @ X + [0, 0.01, 0] * normal(rng, (40, 3))) * scale
    batch = csrec.recover(A, Y)
    for j, (method, settings) in enumerate(zip(batch.method, batch.settings, strict=True)):
        assert error(getattr(csrec, method)(A, Y[:, j], **settings).x, batch[j].x) < 1e-6


@pytest.mark.parametrize("shape", [(400, 40_000), (1200, 12_000)])
def test_at_most_one_more_matrix_is_held(rng, shape, monkeypatch):
    # Later steps only reuse the memory of the first ones.
    monkeypatch.setattr(exact, "_BASIS_PURSUIT_MAX_ITER", 200)
    monkeypatch.setattr(exact, "_VAMP_MAX_ITER", 40)
    A = gaussian(rng, *shape)
    y = A @ spikes(rng, shape[1], 8) + 0.002 * normal(rng, shape[0])
    memory._spares._buffers.clear()
    tracemalloc.start()
    try:
        with warnings.catch_warnings(action="ignore"):
            csrec.recover(A, y, workers=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < A.nbytes
