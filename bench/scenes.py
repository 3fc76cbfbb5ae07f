"""Real pictures, the ways in which instruments measure them, and the noise that those add."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pictures
import pywt
import scipy.sparse
import skimage
from harness import Array

import csrec
from csrec import ensembles

# The constants of `recover_image` are chosen on the second set alone.
REPORTED = ("camera", "astronaut", "brick", "ascent", "aero")
FOR_TUNING = ("coffee", "coins", "rocket", "chelsea", "text", "cell", "grass")
FLAT_FOR_TUNING = ("shapes 0", "shapes 1", "shapes 2", "shapes 3")


@functools.cache
def picture(name: str, side: int) -> Array:
    """In grey, from 0 to 1."""
    if name == "phantom":
        return np.asarray(skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side,) * 2))
    if name.startswith("shapes"):
        options = {"min_shapes": 9, "allow_overlap": True, "channel_axis": None}
        drawn = skimage.draw.random_shapes((3 * side,) * 2, 12, rng=int(name[-1]), **options)[0]
        return np.asarray(1 - drawn.reshape(side, 3, side, 3).mean(axis=(1, 3)) / 255)
    if name == "beads":
        return beads(side, 35 * side**2 // 96**2)
    if name in ("ascent", "aero"):
        factor = 512 // side
        whole = getattr(pywt.data, name)()[: side * factor, : side * factor] / 255
        return np.asarray(whole.reshape(side, factor, side, factor).mean(axis=(1, 3)))
    if name == "rocket":  # its towers, which are long lines
        return pictures.load(name, 400)[-side - 20 : -20, -side - 20 : -20]
    return pictures.load(name, side)


def beads(side: int, count: int) -> Array:
    rng, places = np.random.default_rng(0), np.indices((side, side))[..., None]
    centres, heights = rng.uniform(6, side - 6, (2, 1, 1, count)), rng.uniform(0.4, 1, count)
    return np.asarray(np.exp(-((places - centres) ** 2).sum(axis=0) / 2) @ heights)


def shake(length: int) -> Array:
    """A hooked path of about that many pixels."""
    turn = np.linspace(0, 1, 40 * length)
    path = np.cumsum(np.exp(1j * (0.3 + 3.5 * turn**3))) / 40
    rows, columns = (np.rint(part - part.min()).astype(int) for part in (path.imag, path.real))
    kernel = np.zeros((rows.max() + 1, columns.max() + 1))
    np.add.at(kernel, (rows, columns), 1 / len(path))
    return kernel


def bell(deviation: float) -> Array:
    reach = round(3.5 * deviation)
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / deviation) ** 2)
    return np.asarray(np.outer(line, line) / line.sum() ** 2)


@functools.cache
def projector(side: int, views: int) -> Any:
    """Parallel beams, view after view. Each pixel is shared between the two rays beside it."""
    down, across = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    rays, pixels, each = round(1.42 * side) + 3, np.tile(np.arange(side**2), 2), []
    for angle in np.pi * np.arange(views) / views:
        first, near = np.divmod(np.cos(angle) * down + np.sin(angle) * across + rays / 2, 1)
        entries = np.r_[1 - near, near], (np.r_[first, first + 1].astype(int), pixels)
        each.append(scipy.sparse.coo_array(entries, (rays, side**2)))
    return scipy.sparse.vstack(each).tocsr()


def spiral(side: int, pitch: float) -> Array:
    """The pixels along an Archimedean spiral that fills the square."""
    angle = np.sqrt(np.linspace(0, 1, 4 * side**2)) * 2 * np.pi * 0.72 * side / pitch
    path = pitch * angle / (2 * np.pi) * np.exp(1j * angle) + (1 + 1j) * (side - 1) / 2
    places = np.rint([path.real, path.imag]).astype(int)
    mask = np.zeros((side, side), bool)
    mask[*places[:, ((places >= 0) & (places < side)).all(axis=0)]] = True
    return mask


def coils(side: int, count: int) -> Array:
    place = (np.indices((side, side)) / side - 0.5).T @ [1j, 1]
    around = 0.6 * np.exp(2j * np.pi * np.arange(count) / count)[:, None, None]
    maps = np.exp(-3 * np.abs(place - around) ** 2 + 1j * np.angle(place - 1.5 * around))
    return np.asarray(maps / np.linalg.norm(maps, axis=0), np.complex64)


def _holes(side: int, rng: np.random.Generator) -> Array:
    centres = rng.uniform(10, side - 10, (2, 1, 1, 6))
    return np.asarray((np.hypot(*np.indices((side, side))[..., None] - centres) > 7).all(axis=-1))


def instrument(name: str, side: int, seed: int = 0) -> Any:
    """An operator on a square picture."""
    shape, rng = (side, side), np.random.default_rng(seed)
    pixels = functools.partial(csrec.Subsample, shape)
    blur = functools.partial(csrec.Convolution, shape)
    fourier = functools.partial(csrec.PartialFourier, shape, norm="ortho")

    def lines() -> Any:
        return fourier(ensembles.line_mask(shape, side // 4, center=side // 12, rng=seed))

    def hadamard() -> Any:
        rows = np.r_[0, 1 + rng.choice(side**2 - 1, side**2 // 4, replace=False)]
        signs = np.ones(shape) * rng.choice([-1, 1], shape) / side
        return csrec.PartialHadamard(side**2, rows) @ csrec.Diagonal(signs)

    builders: dict[str, Callable[[], Any]] = {
        "identity": lambda: csrec.Diagonal(np.ones(shape)),
        "shake": lambda: blur(shake(25), mode="circular"),
        "bell": lambda: blur(bell(1.6), mode="circular"),
        "framed bell": lambda: blur(bell(1.0), mode="same"),
        "cut bell": lambda: blur(bell(1.0), mode="valid"),
        "pixels": lambda: pixels(rng.random(shape) < 0.3),
        "rows": lambda: pixels(np.broadcast_to(np.arange(side)[:, None] % 4 == 1, shape)),
        "spiral": lambda: pixels(spiral(side, 5)),
        "holes": lambda: pixels(_holes(side, rng)),
        "k-space": lambda: fourier(ensembles.variable_density_mask(shape, side**2 // 4, rng=seed)),
        "lines": lines,
        "coils": lambda: csrec.mri.Sense(coils(side, 4), lines()),
        "spokes": lambda: csrec.NonuniformFourier(
            shape, ensembles.radial_points(shape, side // 4), norm="ortho", eps=1e-4
        ),
        "tomography": lambda: projector(side, 30) / side,
        "hadamard": hadamard,
        "blocks": lambda: csrec.Blockwise(
            np.linalg.qr(rng.standard_normal((1024, 102)))[0].T.astype(np.float32), shape, 32
        ),
    }
    return builders[name]()


def moving(image: Array, speed: float, frames: int = 8) -> Array:
    """The picture in a disc, which turns by so many degrees a frame while its top half fades."""
    rows, columns = np.ogrid[-1 : 1 : image.shape[0] * 1j, -1 : 1 : image.shape[1] * 1j]
    disc = np.clip(20 * (0.9 - np.hypot(rows, columns)), 0, 1)
    faded = (image * disc * (1 + 0.5 * t / frames * np.minimum(rows, 0)) for t in range(frames))
    return np.stack(
        [skimage.transform.rotate(each, speed * t, order=3) for t, each in enumerate(faded)]
    )


class Scene(NamedTuple):
    A: Any
    y: Array
    truth: Array
    frames: int | None = None

    def recover(self, **options: Any) -> csrec.Recovery:
        options |= {"shape": self.truth.shape, "frames": self.frames}
        return csrec.recover_image(self.A, self.y, workers=1, **options)

    def psnr(self, x: Array) -> float:
        return float(-10 * np.log10(np.mean(np.abs(x.ravel() - self.truth.ravel()) ** 2)))


def measure(
    A: Any, truth: Array, noise: float = 0, peak: float = 0, wild: float = 0, seed: int = 0
) -> Scene:
    """`noise` is the deviation of white noise. Or the brightest reading counts `peak` photons on
    average. The share `wild` of the readings is off by 1 to 3 times their usual spread, or by 10 to
    30 deviations of the noise if that is more."""
    clean, rng = A @ truth.ravel(), np.random.default_rng(seed)
    white = rng.standard_normal((len(clean), 2)) @ [1, 1j] / 2**0.5
    y = clean + noise * (white if np.iscomplexobj(clean) else 2**0.5 * white.real)
    if peak:
        y = rng.poisson(np.maximum(clean, 0) * (peak / clean.max())) * (clean.max() / peak)
    spoiled = rng.choice(len(y), round(wild * len(y)), replace=False)
    spread = max(np.median(np.abs(clean - np.median(clean.real))) / 0.6745, 10 * noise)
    y[spoiled] += spread * rng.uniform(1, 3, len(spoiled)) * rng.choice([-1, 1], len(spoiled))
    return Scene(A, y.astype(np.complex64 if np.iscomplexobj(y) else np.float32), truth)
