"""Sublinear recovery from streams. The public names are in `csrec`."""
