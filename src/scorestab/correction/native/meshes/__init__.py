"""What a correction's C needs for meshes, so that one compiled code serves any mesh.

The traced functions take a mesh's arrays as inputs, and `stand_in` makes some up for the traces.
At `start`, C that is written by hand computes the real ones from the points and the cells. It is
in the templates of this folder, which `setup` joins.
"""
