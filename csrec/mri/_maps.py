"""From the centre of k-space to the coils' sensitivities."""

import math

import numpy as np

from csrec._runtime.types import Array
from csrec.mri import _espirit, _joint
from csrec.mri._calibration import MIN_CALIBRATION_WIDTH, Centre
from csrec.mri._coils import VirtualCoils

# With fewer samples a side than this, nothing tells the object from its aliases.
_MIN_JOINT_WIDTH = 2
# Image and maps are fitted together if the calibration region has fewer samples a side than this,
# by the number of axes. ESPIRiT alone is then up to 12 dB worse.
_AMPLE_WIDTH_BY_AXES = {1: 15, 2: 15, 3: 8}
# A set of maps that is cut off is zero where its eigenvalue is below this.
_MIN_EIGENVALUE = 0.9
# The object certainly folds where the second eigenvalue is above this.
_FOLDED_EIGENVALUE = 0.975
# A second set is called for if that is so on this share of the pixels.
_MIN_FOLDED_SHARE = 0.004


def _strongest(vectors: Array) -> Array:
    """The unit mixture of the coils that has most of these, with its largest entry positive."""
    rows = vectors.reshape(len(vectors), -1).astype(complex)
    mixture = np.linalg.eigh(rows @ rows.conj().T)[1][:, -1]
    return np.asarray(mixture * np.exp(-1j * np.angle(mixture[np.abs(mixture).argmax()])))


def _is_ample(centre: Centre) -> bool:
    axes = max(sum(size > 1 for size in centre.sampled.shape), 1)
    return centre.is_wider_than(_AMPLE_WIDTH_BY_AXES[axes] - 1)


def estimated(
    centre: Centre, coils: VirtualCoils, grid: tuple[int, ...], sets: int | None, is_cropped: bool
) -> Array:
    """The real coils' maps, with the axes (set, coil, *grid). By default there is a second set if
    the object folds onto itself. Further sets are always cropped to where they describe it."""
    mixture = _strongest(centre.kspace[:, *centre.box])
    centre = centre._replace(kspace=coils.mixed(centre.kspace))
    if not _is_ample(centre):  # a narrow region shows folds where there are none
        sets = sets or 1
        centre = (
            _joint.completed(centre) if centre.sampled.sum() > math.prod(centre.widths) else centre
        )
    found = _espirit.eigenmaps(centre.kspace[:, *centre.box], coils.noise, grid, sets or 2)
    supports = found.values > _MIN_EIGENVALUE
    sets = sets or 1 + int(np.mean(found.values[1] > _FOLDED_EIGENVALUE) > _MIN_FOLDED_SHARE)
    maps = np.empty((sets, len(coils.unmixing), *grid), centre.kspace.dtype)
    for index in range(sets):
        coarse = coils.unmixed(found.vectors[index])
        if index and supports[index].any():
            mixture = _strongest(coarse[:, supports[index]])
        # This is smooth even where the mixture vanishes, and its phase turns.
        coarse *= np.tensordot(mixture.astype(coarse.dtype), coarse.conj(), 1)
        fine = _espirit.less_projections(_espirit.interpolated(coarse, grid), maps[:index])
        maps[index] = _espirit.unit(fine, 0 if index else mixture)
        if index or is_cropped:
            least = _MIN_EIGENVALUE * found.values[0].max()
            maps[index] *= _espirit.interpolated(found.values[index], grid) > least
    return maps


def lacks_lines(centre: Centre) -> bool:
    """Whether a scan with this centre needs maps that are cut off outside the object."""
    return not centre.is_wider_than(MIN_CALIBRATION_WIDTH - 1)


def check(centre: Centre, is_gridded: bool) -> None:
    """Refuse a centre from which no maps can be had."""
    if is_gridded and not centre.is_wider_than(MIN_CALIBRATION_WIDTH - 1):
        raise centre.refusal(
            "the points must cover it at least once for each cycle per field of view, and be in "
            "those units: try points * shape if they end at 0.5"
        )
    if not centre.is_wider_than(_MIN_JOINT_WIDTH - 1):
        raise centre.refusal(
            f"{_MIN_JOINT_WIDTH} lines through it may do. Sample more of it, or pass a reference "
            "scan as calibration"
        )
    if not centre.kspace[:, *centre.box].any():
        raise ValueError("kspace must have samples near its centre that are not zero")
