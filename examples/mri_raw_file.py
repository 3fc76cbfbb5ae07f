"""
MRI from a raw file
===================

From an ISMRMRD file of Cartesian slices, with its noise scan, oversampled readout and repetitions,
to images.

Give the path of a file. Otherwise a small one is simulated.
"""

import sys
import tempfile
from pathlib import Path

import ismrmrd
import matplotlib.pyplot as plt
import numpy as np
import skimage

import csrec

NOT_OF_THE_IMAGE = (
    ismrmrd.ACQ_IS_NOISE_MEASUREMENT,
    ismrmrd.ACQ_IS_NAVIGATION_DATA,
    ismrmrd.ACQ_IS_PHASECORR_DATA,
    ismrmrd.ACQ_IS_DUMMYSCAN_DATA,
)


def centred(transform, array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    return np.fft.fftshift(transform(np.fft.ifftshift(array, axes), axes=axes, norm="ortho"), axes)


def gridded(lines: list, encoding, frames: np.ndarray) -> np.ndarray:
    """k-space in the layout "stcyx", for a frame number for each line. Averages are averaged."""
    size, limits = encoding.encodedSpace.matrixSize, encoding.encodingLimits
    first = size.y // 2 - limits.kspace_encoding_step_1.center
    counts = 1 + max(line.idx.slice for line in lines), 1 + frames.max()
    kspace = np.zeros((*counts, lines[0].active_channels, size.y, size.x), np.complex64)
    hits = np.zeros((*counts, 1, size.y, 1), np.float32)
    for line, frame in zip(lines, frames, strict=True):
        at = line.idx.slice, frame, slice(None), first + line.idx.kspace_encode_step_1
        start = size.x // 2 - line.center_sample
        kspace[at][:, start : start + line.number_of_samples] += line.data
        hits[at] += 1
    kspace /= np.maximum(hits, 1)
    # The readout covers more than the field of view, so the rest of it is cut off.
    width = encoding.reconSpace.matrixSize.x
    profiles = centred(np.fft.ifftn, kspace, (-1,))[..., (size.x - width + 1) // 2 :][..., :width]
    # What a partial echo did not sample stays unsampled.
    sampled = kspace.any(axis=2, keepdims=True)[..., np.arange(width) * size.x // width]
    return centred(np.fft.fftn, profiles, (-1,)) * sampled


def read(path: Path) -> dict[str, np.ndarray]:
    """The arguments for `reconstruct`."""
    with ismrmrd.File(path, "r") as file:
        encoding, everything = file["dataset"].header.encoding[0], file["dataset"].acquisitions[:]
    if encoding.trajectory.value != "cartesian" or encoding.encodedSpace.matrixSize.z > 1:
        raise ValueError("this example reads only Cartesian slices")
    found, lines = {}, [a for a in everything if not any(map(a.is_flag_set, NOT_OF_THE_IMAGE))]
    if noise := [a.data for a in everything if a.is_flag_set(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)]:
        found["noise_scan"] = np.hstack(noise)
    # A reference scan that was taken apart may have another contrast, and so stays out of the
    # image.
    mode = encoding.parallelImaging and encoding.parallelImaging.calibrationMode
    if mode and mode.value == "separate":
        reference = [a for a in lines if a.is_flag_set(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)]
        lines = [a for a in lines if not a.is_flag_set(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)]
        found["calibration"] = gridded(reference, encoding, np.zeros(len(reference), int))[:, 0]
    counters = [(a.idx.set, a.idx.repetition, a.idx.phase, a.idx.contrast) for a in lines]
    frames = np.unique(counters, axis=0, return_inverse=True)[1].ravel()
    return found | {"kspace": gridded(lines, encoding, frames)}


def simulate(path: Path, side: int = 128) -> None:
    """Four repetitions, each of every third line and the centre, in six coils of unequal noise."""
    rng, xsd = np.random.default_rng(0), ismrmrd.xsd
    image = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (side, side))
    rows, columns = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    angles = np.linspace(0, 2 * np.pi, 6, endpoint=False)[:, None, None]
    maps = np.exp((1.5 + 1j) * (rows * np.cos(angles) + columns * np.sin(angles)))
    views = np.pad(image * maps / np.linalg.norm(maps, axis=0), [(0, 0), (0, 0), (side // 2,) * 2])
    kspace = centred(np.fft.fftn, views, (1, 2))

    def acquisition(signal: np.ndarray | float) -> ismrmrd.Acquisition:
        noise = np.geomspace(0.005, 0.05, 6)[:, None] * (
            rng.normal(size=(6, 2 * side, 2)) @ [1, 1j]
        )
        return ismrmrd.Acquisition.from_array(np.complex64(signal + noise), center_sample=side)

    acquisitions = [acquisition(0)]
    acquisitions[0].set_flag(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
    for repetition, line in np.ndindex(4, side):
        if (line - repetition) % 3 == 0 or abs(line - side // 2) < 4:
            acquisitions.append(each := acquisition(kspace[:, line]))
            each.idx.repetition, each.idx.kspace_encode_step_1 = repetition, line

    def space(width: int) -> "xsd.encodingSpaceType":
        return xsd.encodingSpaceType(
            matrixSize=xsd.matrixSizeType(x=width, y=side, z=1),
            fieldOfView_mm=xsd.fieldOfViewMm(x=2 * width, y=2 * side, z=5),
        )

    limits = xsd.limitType(minimum=0, maximum=side - 1, center=side // 2)
    encoding = xsd.encodingType(
        encodedSpace=space(2 * side),
        reconSpace=space(side),
        encodingLimits=xsd.encodingLimitsType(kspace_encoding_step_1=limits),
        trajectory=xsd.trajectoryType.CARTESIAN,
    )
    field = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_870_000)
    with ismrmrd.File(path, "w") as file:
        file["dataset"].header = xsd.ismrmrdHeader(
            experimentalConditions=field, encoding=[encoding]
        )
        file["dataset"].acquisitions = acquisitions


with tempfile.TemporaryDirectory() as folder:
    path = Path(sys.argv[1] if len(sys.argv) > 1 else f"{folder}/scan.h5")
    if len(sys.argv) == 1:
        simulate(path)
    result = csrec.mri.reconstruct(**read(path), layout="stcyx")
print(result, "with slices, frames, rows and columns", result.image.shape)

csrec.plot.images(result.image[len(result.image) // 2], frames=0)
plt.show()
