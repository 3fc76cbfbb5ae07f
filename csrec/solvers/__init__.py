"""What recovers. The public names are in `csrec`."""
