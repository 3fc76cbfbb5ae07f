"""Denoising by shrinkage in groups of similar patches. loops/patches.h does the work."""

from csrec._core cimport simd

MOST_OFFSETS, MOST_CHANNELS = simd.CSREC_MOST_OFFSETS, simd.CSREC_MOST_CHANNELS


def shrink(const float[:, :, :, ::1] image, float[:, :, :, ::1] sums, float[:, :, ::1] weights,
           const Py_ssize_t[::1] offsets, int itself, corner, counts):
    """Add the shrunken groups of some references to `sums`, and their weights to `weights`.

    The image has the axes (channel, slice, row, column), and is in units of the threshold. The
    references are 8 by 8 patches, every 4 pixels from a `corner`, and `counts` of them along each
    axis. Each is matched in channel 0, with the patches at each flat offset and the next seven
    places; candidate number `itself` is the reference. The image must have room for them all.
    """
    cdef simd.csrec_patches job
    cdef Py_ssize_t z, slices = counts[0], rows = counts[1], columns = counts[2]
    cdef Py_ssize_t area = image.shape[2] * image.shape[3]
    cdef Py_ssize_t first = corner[0] * area + corner[1] * image.shape[3] + corner[2]
    job.image, job.sums, job.weights = &image[0, 0, 0, 0], &sums[0, 0, 0, 0], &weights[0, 0, 0]
    job.channels, job.plane, job.width = image.shape[0], image.shape[1] * area, image.shape[3]
    job.offsets, job.count, job.itself = &offsets[0], offsets.shape[0], itself
    if job.count % 4 or job.count > MOST_OFFSETS or job.channels > MOST_CHANNELS:
        raise ValueError(f"{job.count} offsets or {job.channels} channels are not provided for")
    with nogil:
        for z in range(slices):
            simd.tables.patches(&job, first + z * area, rows, columns)
