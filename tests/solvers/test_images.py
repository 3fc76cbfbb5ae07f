"""`recover_image` on pictures, against the truth and against total variation with hindsight."""

import warnings

import bart
import numpy as np
import pictures
import pytest
import scanner
import scipy.fft
import scipy.ndimage
import scipy.sparse
import skimage
from problems import error, normal, spikes
from scipy.sparse.linalg import LinearOperator

import csrec
from csrec import ensembles
from csrec.solvers._images import rivals

SHAPE, N = (64, 64), 64 * 64
IMAGE, RNG = pictures.load("camera", 128)[16:80, 32:96], np.random.default_rng(0)
GRID = np.indices(SHAPE) / 64 - 0.5
MAPS = np.exp([(1 + 1j) * (a * GRID[0] + b * GRID[1]) for a in (-2, 2) for b in (-2, 2)])


def fourier(shape, share=0.3, **options):
    mask = ensembles.variable_density_mask(shape, max(int(share * np.prod(shape)), 1), rng=0)
    return csrec.PartialFourier(shape, mask, norm="ortho", **options)


def tomography(angles):
    """Each pixel is shared between the two rays beside it."""
    views = []
    for angle in np.pi * np.arange(angles) / angles:
        place = 64 * (np.cos(angle) * GRID[0] + np.sin(angle) * GRID[1]).ravel() + 46
        rays, near = np.r_[place // 1, place // 1 + 1].astype(int), place % 1
        views.append(
            scipy.sparse.coo_array((np.r_[1 - near, near], (rays, np.r_[:N, :N])), (94, N))
        )
    return scipy.sparse.vstack(views).tocsr()


LINES = csrec.PartialFourier(SHAPE, ensembles.line_mask(SHAPE, 22, center=6, rng=0))
OPERATORS = {
    "points": fourier(SHAPE),
    "real": fourier(SHAPE, 0.2, real=True),
    "lines": LINES,
    "spokes": csrec.NonuniformFourier(SHAPE, ensembles.radial_points(SHAPE, 24)),
    "coils": csrec.mri.Sense(MAPS, LINES),
    "hadamard": csrec.PartialHadamard(N, np.r_[0, 1 + RNG.choice(N - 1, 1200, replace=False)])
    @ csrec.Diagonal(RNG.choice([-1, 1], SHAPE)),
    "gaussian": normal(RNG, (1000, N), np.float32),
    "zeros and ones": (RNG.random((1000, N)) < 0.5).astype(np.float32),
    "tiles": csrec.Blockwise(normal(RNG, (64, 256)), SHAPE, 16),
    "missing pixels": csrec.Subsample(SHAPE, RNG.random(SHAPE) < 0.4),
    "blur": csrec.Convolution(SHAPE, np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1]), mode="same"),
    "tomography": tomography(24),
    "foreign": LinearOperator(LINES.shape, LINES.dot, LINES.H.dot, dtype=complex),
    "identity": csrec.Diagonal(np.ones(SHAPE)),
}


def noisy(A, image, level):
    """The noise is that share of the size of a usual entry, as if x had no mean."""
    y, size = A @ image.ravel(), np.linalg.norm(A @ normal(np.random.default_rng(1), image.size))
    noise = normal(np.random.default_rng(2), len(y), y.dtype)
    y = y + level * size / np.linalg.norm(noise) * noise
    return y.astype(np.complex64 if np.iscomplexobj(y) else np.float32)


def tuned_variation(A, y, image):
    gain = np.linalg.norm(A @ normal(np.random.default_rng(1), image.size)) ** 2 / len(y)
    lams = gain * 10.0 ** np.arange(-3.5, -0.9, 0.5)
    fits = (
        csrec.total_variation(A, y, lam, shape=image.shape, rtol=1e-2, max_iter=30) for lam in lams
    )
    with warnings.catch_warnings(action="ignore", category=csrec.ConvergenceWarning):
        return min(error(fit.image, image) for fit in fits)


@pytest.mark.parametrize("name", OPERATORS)
def test_any_operator_against_tuned_total_variation(name):
    A = OPERATORS[name]
    y = noisy(A, IMAGE, 0.05 if name == "identity" else 0.005)
    result = csrec.recover_image(A, y, shape=SHAPE)
    missed = error(result.image, IMAGE)
    # This crop is nearly flat regions, whose edges a blur leaves wholly to the prior.
    assert missed < (1.2 if name == "blur" else 1.1) * tuned_variation(A, y, IMAGE)
    assert missed < 0.15
    assert missed / 5 < result.error_estimate < 4 * missed
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ result.x - y), 1e-2)


HOLE, BELL = np.hypot(*(GRID - 0.2)) > 0.2, np.outer([1, 4, 6, 4, 1], [1, 4, 6, 4, 1])
COARSE_FEATURES_OPEN = {
    "a hole": csrec.Subsample(SHAPE, HOLE),
    "a blur that loses the rim": csrec.Convolution(SHAPE, BELL, mode="valid"),
    "even k-space": csrec.PartialFourier(SHAPE, np.r_[0, 1 + RNG.choice(N - 1, 1400, False)]),
    "tiles of zeros and ones": csrec.Blockwise(RNG.random((64, 256)).round(), SHAPE, 16),
}


@pytest.mark.parametrize("name", COARSE_FEATURES_OPEN)
def test_coarse_features_that_were_not_measured(name):
    A = COARSE_FEATURES_OPEN[name]
    y = noisy(A, IMAGE, 0.005)
    assert error(csrec.recover_image(A, y).image, IMAGE) < 1.25 * tuned_variation(A, y, IMAGE)


def test_a_circular_blur_with_noise():
    A = csrec.Convolution(SHAPE, BELL, mode="circular")
    y = noisy(A, IMAGE, 0.03)
    assert error(csrec.recover_image(A, y).image, IMAGE) < 1.2 * tuned_variation(A, y, IMAGE)


def test_clean_pixels_are_kept():
    A = csrec.Subsample(SHAPE, np.arange(1, N))
    y = A @ IMAGE.ravel()
    assert error(csrec.recover_image(A, y).image, IMAGE) < 0.015
    assert csrec.recover_image(A, y, noise=0).residual_norm < 1e-4 * np.linalg.norm(y)
    assert np.isfinite(csrec.recover_image(A, y, noise=1e200).x).all()


@pytest.mark.parametrize("name", ["points", "spokes", "blur"])
def test_the_estimate_is_not_fooled_by_samples_that_repeat_each_other(name):
    result = csrec.recover_image(OPERATORS[name], OPERATORS[name] @ IMAGE.ravel())
    assert 0.3 < result.error_estimate / error(result.image, IMAGE) < 3


@pytest.mark.parametrize("form", [np.real, np.complex128, lambda x: np.pad(x, 20)])
def test_denoising_is_not_misled_by_zeros(rng, form):
    truth, given = form(IMAGE), form(IMAGE + 0.1 * normal(rng, SHAPE))
    result = csrec.recover_image(csrec.Diagonal(np.ones(truth.shape)), given.ravel())
    assert error(result.image, truth) < 0.65 * error(given, truth)
    assert 0.5 < result.error_estimate / error(result.image, truth) < 2


def test_nothing_appears_where_no_coil_sees():
    inside = np.hypot(*GRID) < 0.4
    A = csrec.mri.Sense(MAPS * inside, LINES)
    assert error(csrec.recover_image(A, noisy(A, IMAGE, 0.005)).image, IMAGE * inside) < 0.1


def test_total_variation_converges_on_zeros_and_ones():
    A = OPERATORS["zeros and ones"]
    y = noisy(A, IMAGE, 0.005).astype(float)  # in single precision, this gap is rounding error
    result, rough = (csrec.total_variation(A, y, 2, shape=SHAPE, rtol=t) for t in (1e-2, 3e-2))
    assert result.n_iter < 35
    assert rough.objective < 1.03 * result.objective
    assert error(result.image, IMAGE) < 0.13


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (5, 7), (1, 40), (6, 5, 2), (3, 4, 3)])
@pytest.mark.filterwarnings("ignore::csrec.ConvergenceWarning")
def test_an_image_smaller_than_a_patch(shape):
    A, image = fourier(shape, 0.7), 1 + np.indices(shape).sum(axis=0) / sum(shape)
    assert error(csrec.recover_image(A, A @ image.ravel()).image, image) < 0.15


def test_types_units_and_the_sign(dtype):
    A = OPERATORS["missing pixels"]
    y = (A @ (IMAGE - 0.2).clip(0).ravel()).astype(dtype)
    plain, scaled = csrec.recover_image(A, y), csrec.recover_image(2.0**40 * A, y * 2.0**-40)
    assert plain.x.dtype == dtype
    assert error(scaled.x * 2.0**80, plain.x) < 1e-2
    assert csrec.recover_image(A, y, nonneg=True).x.min() == 0


def test_a_smooth_phase_costs_little():
    A, turned = OPERATORS["points"], IMAGE * np.exp(3j * (GRID[0] + GRID[1] ** 2))
    found, zero_filled = csrec.recover_image(A, A @ turned.ravel()), A.H @ (A @ turned.ravel())
    assert error(found.image, turned) < 0.5 * error(zero_filled, turned.ravel())


def test_colours_are_recovered_together(rng):
    image = skimage.data.astronaut()[40:168:2, 160:288:2] / 255
    known = rng.random(image.shape) < 0.3
    together = csrec.recover_image(csrec.Subsample(image.shape, known), image[known]).image
    channels = zip(np.moveaxis(image, -1, 0), np.moveaxis(known, -1, 0), strict=True)
    apart = [csrec.recover_image(csrec.Subsample(SHAPE, k), c[k]).image for c, k in channels]
    assert error(together, image) < 0.7 * error(np.stack(apart, -1), image)


def test_a_volume():
    volume = np.stack([np.roll(IMAGE, z // 2, 1)[:40, :48] for z in range(24)])
    A = fourier(volume.shape, 0.15)
    y = noisy(A, volume, 0.005)
    assert error(csrec.recover_image(A, y).image, volume) < tuned_variation(A, y, volume)


@pytest.mark.parametrize("name", ["points", "gaussian"])
def test_a_sparse_image_is_exact(rng, name):
    A, x = OPERATORS[name], spikes(rng, N, 80)
    assert error(csrec.recover_image(A, A @ x, shape=SHAPE).x, x) < 1e-5


def test_a_dark_picture_is_not_taken_for_a_sparse_one(monkeypatch):
    monkeypatch.setattr(rivals, "recover", None)  # which would take a hundred times as long
    A, image = OPERATORS["coils"], IMAGE * (0.15 + (np.hypot(*GRID) < 0.15))
    assert error(csrec.recover_image(A, noisy(A, image, 0.002)).image, image) < 0.1


@pytest.mark.parametrize("level", [0, 0.005])
@pytest.mark.parametrize("name", ["points", "spokes", "hadamard"])
def test_flat_regions_are_no_worse_than_by_total_variation(name, level):
    A, image = (
        OPERATORS[name],
        (np.hypot(*GRID) < 0.4) - 0.5 * (np.abs(GRID - 0.1).max(axis=0) < 0.1),
    )
    y = noisy(A, image, level)
    assert error(csrec.recover_image(A, y).image, image) < 1.25 * tuned_variation(A, y, image)


def shifted_wavelets(A, y, lam):
    """The prior of BART's `-R W`, solved to the end."""
    return csrec.analysis_lasso(A, y, lam, csrec.UndecimatedWavelet((128, 128), "db2").H).image


def barts_wavelets(A, y, lam):
    if not bart.AVAILABLE:
        pytest.skip("BART is not installed")
    kspace = scanner.centred(np.fft.fft2, (A.H @ y).reshape(1, 128, 128))
    kspace[np.abs(kspace) < 1e-5] = 0
    return bart.pics("W", lam, kspace, np.ones(kspace.shape), None).output


@pytest.mark.parametrize("peer", [shifted_wavelets, barts_wavelets])
@pytest.mark.parametrize("place", [(20, 100), (100, 100), (70, 20)])
def test_a_faint_feature_that_occurs_once_is_kept(place, peer):
    image, A = pictures.load("camera", 128), fourier((128, 128), 0.25)
    spot = np.exp(-((np.indices(image.shape).T - place).T ** 2).sum(axis=0) / 2)

    def kept(solve):
        without, within = (solve(noisy(A, image + 0.08 * on * spot, 0.01)) for on in (0, 1))
        return np.vdot(spot, within - without).real / (0.08 * np.vdot(spot, spot))

    y = noisy(A, image, 0.01)
    lam = min([3e-4, 1e-3, 3e-3, 1e-2], key=lambda lam: error(peer(A, y, lam), image))
    ours, theirs = kept(lambda y: csrec.recover_image(A, y).image), kept(lambda y: peer(A, y, lam))
    assert ours >= theirs > 0.2


def test_the_same_bits_for_any_workers():
    image, A = pictures.load("camera", 512)[:370, :370], fourier((370, 370))
    y = noisy(A, image, 0.02).astype(np.complex64)
    np.testing.assert_array_equal(*(csrec.recover_image(A, y, workers=n).x for n in (1, 2)))


def test_a_batch_equals_its_signals():
    A = OPERATORS["points"]
    Y = np.c_[noisy(A, IMAGE, 0.01), np.zeros(A.shape[0], np.float32), 9 * noisy(A, IMAGE.T, 0.1)]
    batch = csrec.recover_image(A, Y, progress=True)
    assert batch.image.shape == (*SHAPE, 3)
    for j, y in enumerate(Y.T):
        alone = csrec.recover_image(A, y)
        np.testing.assert_array_equal(batch[j].image, alone.image)
        assert batch.error_estimate[j] == alone.error_estimate
    assert csrec.recover_image(A, Y[:, :0]).error_estimate.shape == (0,)


def test_a_denoiser_gets_the_callers_units(rng):
    seen, A = [], OPERATORS["identity"]

    def denoiser(image, sigma):
        seen.append((image.mean(), sigma))
        c = scipy.fft.dctn(image, norm="ortho")
        return scipy.fft.idctn(c * (np.abs(c) > 2 * sigma), norm="ortho")

    y = 3 * (1000 * IMAGE.ravel() + 100 * normal(rng, N))
    result = csrec.recover_image(3 * A, y, noise=300 * 64, denoiser=denoiser)
    assert seen[0] == pytest.approx((1000 * IMAGE.mean(), 100), 0.02)
    assert error(result.x, 1000 * IMAGE.ravel()) < 0.9 * error(y / 3, 1000 * IMAGE.ravel())
    A = OPERATORS["missing pixels"]
    smooth = csrec.recover_image(
        A, A @ IMAGE.ravel(), denoiser=lambda x, _: scipy.ndimage.gaussian_filter(x, 0.7)
    )
    assert error(smooth.image, IMAGE) < 0.25


def test_noise_gets_a_warning(rng):
    with pytest.warns(csrec.ConvergenceWarning, match="do not determine the image"):
        csrec.recover_image(normal(rng, (100, 576)), normal(rng, 100), shape=(24, 24))


@pytest.mark.parametrize(
    "options",
    [
        {"shape": N},
        {"shape": (8, 8, 8, 8)},
        {"shape": (9, 9)},
        {"noise": -1},
        {"denoiser": 3},
        {"denoiser": lambda x, _: x[1:]},
        {"denoiser": lambda x, _: x * np.nan},
    ],
)
def test_bad_options(options):
    A = OPERATORS["points"]
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        csrec.recover_image(A, A @ IMAGE.ravel(), **options)


def test_plot_images():
    import matplotlib.pyplot as plt

    A = OPERATORS["points"]
    result = csrec.recover_image(A, A @ IMAGE.ravel())
    axes = csrec.plot.images({"Found": result, "Half": IMAGE / 2}, IMAGE)
    assert (axes.shape, axes[0, 2].get_title()) == ((2, 3), "Half: 6.0 dB")
    np.testing.assert_allclose(
        axes[1, 2].images[0].get_array(), np.minimum(2.5 * IMAGE / IMAGE.max(), 1)
    )
    for one in result, np.ones((5, 6, 7)), [np.ones((6, 7, 3))]:
        assert csrec.plot.images(one).shape == (1, 1)
    with pytest.raises(ValueError, match="one shape"):
        csrec.plot.images([IMAGE], IMAGE[1:])
    plt.close("all")
