"""Writes the .msh files here, with Gmsh 4.15: a quarter of a disc, between radii 1 and 2."""

import gmsh

gmsh.initialize()
geo = gmsh.model.geo
centre = geo.addPoint(0, 0, 0)  # of the arcs, and of no triangle
corners = [(1, 0), (1.5, 0), (2, 0), (0, 1), (0, 1.5), (0, 2)]
on_x, on_y = ([geo.addPoint(x, y, 0, 0.7) for x, y in half] for half in (corners[:3], corners[3:]))
arcs = [geo.addCircleArc(a, centre, b) for a, b in zip(on_x, on_y, strict=True)]
rings = []
for n in range(2):
    sides = geo.addLine(on_x[n], on_x[n + 1]), geo.addLine(on_y[n + 1], on_y[n])
    loop = geo.addCurveLoop([sides[0], arcs[n + 1], sides[1], -arcs[n]])
    rings.append(geo.addPlaneSurface([loop]))
geo.synchronize()
gmsh.model.mesh.generate(2)


def write(name, version, binary=False):
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    gmsh.write(f"{name}.msh")


write("all_4.1", 4.1)
write("all_2.2_binary", 2.2, binary=True)
gmsh.model.addPhysicalGroup(1, [arcs[0]], name="inlet")
gmsh.model.addPhysicalGroup(2, rings, name="fluid")
gmsh.model.addPhysicalGroup(2, rings[:1], name="heated")  # so version 2.2 has these cells twice
write("groups_2.2", 2.2)
write("groups_4.1_binary", 4.1, binary=True)
