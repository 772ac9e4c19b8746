"""The denoiser for meshes: a local network on a raster, between layers on the mesh itself.

Here a *site* is a place at which the mesh holds a value: a node, or a cell.
"""

from scorestab.networks.meshes.denoiser import MeshDenoiser

__all__ = ["MeshDenoiser"]
