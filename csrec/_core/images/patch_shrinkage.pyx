"""Denoising by shrinkage in groups of similar patches. loops/patches.h does the work."""

from csrec._core.loops cimport simd

# The kernel's arrays on the stack have room for this many offsets, each a run of eight candidates.
MOST_OFFSETS = simd.CSREC_MOST_OFFSETS
# They have room for this many channels: the real and imaginary parts of four colours.
MOST_CHANNELS = simd.CSREC_MOST_CHANNELS


def shrink(const float[:, :, :, ::1] image, const float[:, :, :, ::1] guide,
           float[:, :, :, ::1] totals, const Py_ssize_t[::1] offsets, int itself, corner, counts,
           int colour, int size):
    """Add the weights of some groups to totals[0], and their shrunken patches to the rest.

    The image has the axes (channel, slice, row, column), and is in units of the threshold. The
    references are 8 by 8 patches, every 4 pixels from a `corner`, and `counts` of them along each
    axis. Each is matched in channel 0, with the patches at each flat offset and the next seven
    places; candidate number `itself` is the reference. The image must have room for them all.
    The references on that `colour` of a chessboard are left out.

    Groups of a `size` of 8 are filtered by a threshold. Those of 16 or 32 are filtered by
    regression on a `guide` like the image, and both are then in units of the noise's deviation.
    """
    cdef simd.csrec_patches job
    cdef Py_ssize_t z, slices = counts[0], rows = counts[1], columns = counts[2]
    cdef Py_ssize_t area = image.shape[2] * image.shape[3]
    cdef Py_ssize_t first = corner[0] * area + corner[1] * image.shape[3] + corner[2]
    job.image, job.sums, job.weights = &image[0, 0, 0, 0], &totals[1, 0, 0, 0], &totals[0, 0, 0, 0]
    job.guide, job.size = &guide[0, 0, 0, 0], size
    job.channels, job.plane, job.width = image.shape[0], image.shape[1] * area, image.shape[3]
    job.offsets, job.count, job.itself = &offsets[0], offsets.shape[0], itself
    if job.count % 4 or job.count > MOST_OFFSETS or job.channels > MOST_CHANNELS:
        raise ValueError(f"{job.count} offsets or {job.channels} channels are not provided for")
    if size not in (8, 16, 32):
        raise ValueError(f"groups of {size} patches are not provided for")
    with nogil:
        for z in range(slices):
            job.colour = (colour + z) % 2
            simd.tables.patches(&job, first + z * area, rows, columns)
