"""The U-Net, and the denoiser that wraps it."""

from scorestab.networks.denoiser import Architecture, Denoiser

__all__ = ["Architecture", "Denoiser"]
