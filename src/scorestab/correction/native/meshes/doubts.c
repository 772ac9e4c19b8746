{# This repeats MeshDenoiser.doubts_about, with the words of networks/meshes/raster.py. #}
/* ---- The warnings about a mesh that may not suit the corrector. */
enum { @PROBES = 3 }; /* points before each face of the boundary: just, half way and a spacing */

/* Add to the pool's message. */
static void @say(@pool *pool, const char *format, ...) {
  const size_t length = strlen(pool->message);
  va_list numbers;
  va_start(numbers, format);
  vsnprintf(pool->message + length, sizeof pool->message - length, format, numbers);
  va_end(numbers);
}

static void @doubt_spacing(const @geometry *g) {
  const double finest = {{ finest }}, coarsest = {{ coarsest }}, margin = {{ spacing_margin }};
  if (finest / margin <= g->spacing && g->spacing <= coarsest * margin) return;
  @say(g->pool, "this mesh is far %s than those of training: its spacing is %.3g, and theirs was "
      "{{ spacings }}. Your solver errs differently here, so the correction may do harm. "
      "Is the unit of length the same?",
      g->spacing < finest ? "finer" : "coarser", g->spacing);
}

/* The centre of a cell's face, and the points that lie straight before it, outside the cell. */
static void @probe(const @cell *cell, int face, double *centre, double *probes) {
  const @kind *kind = cell->kind;
  const int *corners = kind->face[face];
  double normal[^DIMENSIONS], length = 0, thickness = 0;
{% if ndim == 1 %}
  normal[0] = 1;
{% elif ndim == 2 %}
  normal[0] = cell->x[corners[1]][1] - cell->x[corners[0]][1];
  normal[1] = cell->x[corners[0]][0] - cell->x[corners[1]][0];
{% else %}
  double a[3], b[3]; /* of a quadrilateral, these are the diagonals */
  for (int i = 0; i < 3; i++) {
    a[i] = cell->x[corners[kind->face_corners - 1]][i] - cell->x[corners[0]][i];
    b[i] = cell->x[corners[2]][i] - cell->x[corners[1]][i];
  }
  for (int i = 0; i < 3; i++) normal[i] = a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3];
{% endif %}
  for (int i = 0; i < ^DIMENSIONS; i++) length = hypot(length, normal[i]);
  for (int i = 0; i < ^DIMENSIONS; i++) {
    double middle = 0, behind = 0;
    for (int corner = 0; corner < kind->face_corners; corner++) middle += cell->x[corners[corner]][i] / kind->face_corners;
    for (int corner = 0; corner < kind->corners; corner++) behind += cell->x[corner][i] / kind->corners;
    centre[i] = cell->origin[i] + middle;
    normal[i] /= length ? length : 1;
    thickness += (middle - behind) * normal[i];
  }
  for (int probe = 0; probe < @PROBES; probe++) {
    const double far = @greater(@raster_spacing * probe / (@PROBES - 1), {{ hair }} * fabs(thickness));
    for (int i = 0; i < ^DIMENSIONS; i++) *probes++ = centre[i] + copysign(far, thickness) * normal[i];
  }
}

/* Warn of the first face of the boundary from which the mesh begins again within a spacing. */
static void @doubt_gaps(const @geometry *g, const @raster *r) {
  const ptrdiff_t faces = g->kind->faces, sides = faces * g->given.cell_count;
  ptrdiff_t count = 0;
  for (ptrdiff_t side = 0; side < sides; side++) count += g->across[side] < 0;
  double *centres = @zeros(g->pool, count * ^DIMENSIONS, sizeof *centres);
  double *probes = @zeros(g->pool, count * @PROBES * ^DIMENSIONS, sizeof *probes);
  for (ptrdiff_t side = 0, at = 0; side < sides; side++) {
    if (g->across[side] >= 0) continue;
    const @cell cell = @cell_of(g, side / faces);
    @probe(&cell, (int)(side % faces), centres + at, probes + at * @PROBES);
    at += ^DIMENSIONS;
  }
  @matrix held = @holders(g, r, probes, count * @PROBES);
  ptrdiff_t first = count;
  for (ptrdiff_t k = 0; k < held.entries; k++)
    if (held.columns[k] / @PROBES < first) first = held.columns[k] / @PROBES;
  if (first < count) {
    @say(g->pool, "%sthis mesh has a slit or a thin wall near (", g->pool->message[0] ? "\n" : "");
    for (int i = 0; i < ^DIMENSIONS; i++) @say(g->pool, i ? ", %.3g" : "%.3g", centres[first * ^DIMENSIONS + i]);
    @say(g->pool, "), narrower than the corrector's raster of spacing %.3g. The raster joins its two sides, so "
        "the correction on one may answer to what happens on the other.", @raster_spacing);
  }
  @drop_matrix(g->pool, &held);
  @drop(g->pool, probes);
  @drop(g->pool, centres);
}
