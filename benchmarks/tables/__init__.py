"""The docs' tables, made from the result files. Nothing here measures, or imports scorestab."""

from tables import gpu, heart, mesh_examples, meshes, overview, paper, results, speed

BLOCKS = {
    block.__name__: block
    for page in (overview, results, paper, speed, gpu, heart, mesh_examples, meshes)
    for block in page.BLOCKS
}
