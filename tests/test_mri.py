import numpy as np
import pytest
import pywt
from problems import error, normal

import csrec
from csrec import ensembles, mri


def phantom(shape, coils=6):
    """Smooth maps, and the coils' views of a picture inside an ellipse."""
    grid = np.stack(np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij"), -1)
    places = normal(np.random.default_rng(0), (coils, len(shape)))
    maps = np.stack([np.exp(-((grid - p) ** 2).sum(-1) / 3 + 1j * grid @ p[::-1]) for p in places])
    picture = np.resize(pywt.data.camera()[::8, ::8][: shape[-2], : shape[-1]], shape) / 255
    image = (0.3 + picture) * ((grid**2).sum(-1) < 0.7)
    maps /= np.linalg.norm(maps, axis=0)
    return maps, image


def kspace_of(views):
    axes = tuple(range(1, views.ndim))
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(views, axes), axes=axes), axes)


def assert_explains(found, maps, image, tolerance=0.01):
    np.testing.assert_allclose(np.linalg.norm(found, axis=0), 1, 1e-5)
    views = maps * image
    assert error(found * (found.conj() * views).sum(axis=0), views) < tolerance


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("shape", [(64, 64), (63, 45), (20, 32, 28), (1, 48, 40)])
def test_maps_from_the_centre(rng, shape, dtype, scale):
    maps, image = (
        phantom(shape) if shape[0] > 1 else (each[..., None, :, :] for each in phantom(shape[1:]))
    )
    lines = 16 ** (len(shape) - 1 - (shape[0] == 1)) + 6
    mask = ensembles.line_mask(shape, lines, center=16, centered=True, rng=0)
    kspace = kspace_of(maps * image + 1e-3 * normal(rng, maps.shape, complex))
    found = mri.coil_maps((scale * kspace * mask).astype(dtype))
    assert (found.shape, found.dtype) == (maps.shape, dtype)
    assert_explains(found, maps, image)


def test_maps_from_a_calibration_scan_and_for_any_workers():
    maps, image = phantom((64, 60))
    scan = kspace_of(maps * image)[:, 22:42, 20:40]
    one, two = (mri.coil_maps(scan, shape=(64, 60), workers=workers) for workers in (1, 2))
    assert_explains(one, maps, image)
    np.testing.assert_array_equal(one, two)
    np.testing.assert_allclose(mri.coil_maps(scan[:1]), 1)


@pytest.mark.parametrize(
    "points",
    [
        ensembles.radial_points((64, 56), 40),
        ensembles.radial_points((64, 56), 16, golden=True),
        ensembles.spiral_points((64, 56), 4, turns=8),
    ],
)
def test_maps_from_points(points):
    maps, image = phantom((64, 56))
    y = mri.Sense(maps, csrec.NonuniformFourier(image.shape, points)) @ image.ravel()
    found = mri.coil_maps(y.reshape(6, -1), points=points, shape=image.shape)
    assert_explains(found, maps, image, 0.03)


def test_the_whole_job_beats_zero_filling_on_any_workers(monkeypatch):
    monkeypatch.setattr(csrec.operators._fourier.sense, "_MIN_THREADED_PIXELS", 0)
    monkeypatch.setattr(csrec._runtime.costs, "BLAS_THREADS_FROM", 0)
    maps, image = phantom((64, 64))
    mask = ensembles.line_mask(image.shape, 22, center=10, centered=True, rng=0)
    kspace = kspace_of(maps * image) * mask / 64
    F = csrec.PartialFourier(image.shape, mask, centered=True, norm="ortho")
    A, y = mri.Sense(mri.coil_maps(kspace), F), kspace[:, mask].ravel()
    one, two = (csrec.total_variation(A, y, 1e-3, rtol=1e-3, workers=n) for n in (1, 2))
    assert error(np.abs(one.image), image) < 0.4 * error(np.abs(A.H @ y), image.ravel())
    np.testing.assert_allclose(one.x, two.x, atol=1e-9)


def test_whole_lines_skip_the_transform_along_them():
    F = csrec.PartialFourier((8, 12), ensembles.line_mask((8, 12), 3, rng=0))
    passes = F._engine.normal_filter()._prepare(np.dtype(complex)).passes
    assert passes.across[0]
    assert not passes.within[0]


def test_bad_kspace():
    maps, image = phantom((64, 48))
    kspace, points = kspace_of(maps * image), ensembles.radial_points((64, 48), 30)
    for bad, options, message in [
        (np.moveaxis(kspace, 0, -1), {}, "coils first"),
        (kspace[0], {}, r"kspace\[None\]"),
        (np.fft.ifftshift(kspace, (1, 2)), {}, r"fftshift\(kspace, axes=\(1, 2\)\)"),
        (kspace * (np.arange(48) % 2 == 0), {}, r"fully sampled centre of at least \(6, 6\)"),
        (0 * kspace, {}, "not zero"),
        (kspace * np.nan, {}, "finite"),
        (kspace[0, 0], {}, "coils"),
        (kspace, {"shape": (4, 4, 4)}, "an axis for the coils"),
        (np.ones((6, len(points))), {"points": points}, "shape must be given"),
        (np.ones((len(points), 6)), {"points": points, "shape": (64, 48)}, "coils come first"),
        (np.ones((6, 128)), {"points": points[:128], "shape": (64, 48)}, "fully sampled centre"),
    ]:
        with pytest.raises(ValueError, match=message):
            mri.coil_maps(bad, **options)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((6, 8, 3), "coils come first"), ((3, 8, 6), r"\(coils, 6, 8\)"), ((6, 8), r"maps\[None\]")],
)
def test_bad_maps(shape, message):
    with pytest.raises(ValueError, match=message):
        mri.Sense(np.ones(shape), csrec.PartialFourier((6, 8), [0]))


def test_complex_maps_need_a_complex_transform():
    with pytest.raises(TypeError, match="real=True"):
        mri.Sense(np.full((2, 8), 1j), csrec.PartialFourier(8, [0], real=True))


def assert_reconstructs(result, image, tolerance=0.1):
    assert result.image.shape == image.shape
    assert error(np.abs(result.image), image) < tolerance


@pytest.mark.parametrize("coils", [1, 6])
def test_reconstruct_on_a_grid(coils):
    maps, image = phantom((64, 60), coils)
    mask = ensembles.variable_density_mask(image.shape, 1100, centered=True, rng=0)
    mask[26:38, 24:36] = True
    full = (kspace_of(maps * image) / image.size**0.5).astype(np.complex64)
    result = mri.reconstruct((full * mask).squeeze())
    assert_reconstructs(result, image)
    assert result.x.dtype == np.complex64
    np.testing.assert_array_equal(
        mri.reconstruct(np.where(mask, full, np.nan), mask=mask).x, result.x
    )
    assert error(mri.reconstruct(full * mask, maps=maps).image, image) < 0.1


@pytest.mark.parametrize("coils", [1, 4])
def test_reconstruct_from_points(coils):
    (maps, image), points = phantom((64, 60), coils), ensembles.radial_points((64, 60), 32)
    y = mri.Sense(maps, csrec.NonuniformFourier(image.shape, points, norm="ortho")) @ image.ravel()
    result = mri.reconstruct(y.reshape(coils, -1).squeeze(), points=points, shape=image.shape)
    assert_reconstructs(result, image)


@pytest.mark.parametrize("readout", [None, 0, 2])
def test_reconstruct_a_volume(readout):
    maps, image = phantom((28, 30, 26), 3)
    if readout is None:
        mask = ensembles.variable_density_mask(image.shape, 9000, centered=True, rng=0)
        mask[8:20, 9:21, 7:19] = True
    else:
        mask = ensembles.line_mask(image.shape, 380, axis=readout, center=12, centered=True, rng=0)
    kspace = kspace_of(maps * image) * mask / image.size**0.5
    result = mri.reconstruct(kspace, maps=maps)
    assert_reconstructs(result, image)
    residual = (kspace_of(maps * result.image) / image.size**0.5 - kspace) * mask
    assert result.residual_norm == pytest.approx(np.linalg.norm(residual))


def test_bad_scans():
    maps, image = phantom((64, 48))
    kspace = kspace_of(maps * image)
    for bad, options, message in [
        (np.moveaxis(kspace, 0, -1), {}, "coils first"),
        (np.fft.ifftshift(kspace[0]), {}, "centred"),
        (kspace, {"mask": np.ones((48, 64), bool)}, "mask must"),
        (kspace, {"maps": np.moveaxis(maps, 0, -1)}, "coils come first"),
        (kspace, {"shape": (8, 8)}, "kspace must"),
        (kspace, {"points": np.ones((5, 2))}, "need a shape"),
        (kspace[0, 0], {}, "kspace must"),
    ]:
        with pytest.raises(ValueError, match=message):
            mri.reconstruct(bad, **options)
