"""What measures. The public names are in `csrec`."""
