# An open-addressed table from nonnegative keys to their places in a list.

from libc.stdint cimport uint64_t


cdef inline int table_bits(Py_ssize_t entries) noexcept nogil:
    # At most a quarter full.
    cdef int bits = 2
    while (<Py_ssize_t>1 << bits) < 4 * entries:
        bits += 1
    return bits


cdef inline Py_ssize_t slot_of(Py_ssize_t key, int bits) noexcept nogil:
    # The shift between the two products breaks up strided keys.
    cdef uint64_t mixed = <uint64_t>key * 0x9E3779B97F4A7C15ULL
    return ((mixed ^ (mixed >> 32)) * 0xD6E8FEB86659FD93ULL) >> (64 - bits)


cdef inline Py_ssize_t place_of(Py_ssize_t key, Py_ssize_t* table, int bits, Py_ssize_t* keys,
                                Py_ssize_t* count) noexcept nogil:
    # Where key stands in keys[:count], appending it if it is new. Empty slots hold -1.
    cdef Py_ssize_t slot = slot_of(key, bits)
    while table[slot] >= 0:
        if keys[table[slot]] == key:
            return table[slot]
        slot = (slot + 1) & ((<Py_ssize_t>1 << bits) - 1)
    table[slot] = count[0]
    keys[count[0]] = key
    count[0] += 1
    return table[slot]
