"""`recover_image`: pictures, with nothing to tune."""
