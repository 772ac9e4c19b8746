"""The denoiser for meshes: a local network on a raster, between layers at the mesh's own values."""

from scorestab.networks.meshes.denoiser import MeshDenoiser

__all__ = ["MeshDenoiser"]
