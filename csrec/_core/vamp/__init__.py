"""The denoiser of message passing."""
