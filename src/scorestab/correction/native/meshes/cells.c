{# This repeats kinds.py and cells.py of grid/mesh. #}
/* ---- One cell of a mesh: its size, and the map from its unit cell. */
enum { @CORNERS = 1 << ^DIMENSIONS }; /* the most that a cell has */

/* A kind of cell, with its corners in the order in which a mesh lists them. */
typedef struct {
  const char *name;
  int is_box, corners, edges, faces, face_corners;
  double volume; /* of the unit cell */
  int corner[@CORNERS][^DIMENSIONS], edge[12][2], face[6][4];
  double quadrature[@CORNERS][^DIMENSIONS]; /* one point for each corner, all of equal weight */
} @kind;

static const @kind @kinds[] = {
{% for kind in kinds %}
  {"{{ kind.name }}", {{ 0 if kind.is_affine else 1 }}, {{ kind.corners | length }}, {{ kind.edges | length }}, {{ kind.faces.shape | join(", ") }}, {{ kind.volume }},
   {{ table(kind.corners) }},
   {{ table(kind.edges) }},
   {{ table(kind.faces) }},
   {{ table(kind.quadrature.T) }}},
{% endfor %}
};

/* A cell in space. Its corners are measured from the first, or a distant origin would cost digits. */
typedef struct {
  const @kind *kind;
  int node[@CORNERS];
  double origin[^DIMENSIONS], x[@CORNERS][^DIMENSIONS];
} @cell;

/* The weight of a corner at a position in the unit cell or, if `axis` is not -1, its derivative. */
static double @shape(const @kind *kind, int corner, const double *local, int axis) {
  double weight = 1;
  if (kind->is_box) {
    for (int i = 0; i < ^DIMENSIONS; i++) {
      const int high = kind->corner[corner][i];
      weight *= i == axis ? 2 * high - 1 : high ? local[i] : 1 - local[i];
    }
    return weight;
  }
  if (axis >= 0) return corner ? corner == axis + 1 : -1;
  for (int i = 0; i < ^DIMENSIONS; i++) weight -= local[i];
  return corner ? local[corner - 1] : weight;
}

/* The derivatives of the position along each local axis. */
typedef struct {
  double along[^DIMENSIONS][^DIMENSIONS];
} @jacobian;

static @jacobian @jacobian_at(const @cell *cell, const double *local) {
  @jacobian j;
  memset(&j, 0, sizeof j);
  if (!cell->kind->is_box) memcpy(j.along, cell->x + 1, sizeof j.along);
  for (int axis = 0; axis < ^DIMENSIONS && cell->kind->is_box; axis++)
    for (int corner = 1; corner < cell->kind->corners; corner++) {
      const double slope = @shape(cell->kind, corner, local, axis);
      for (int i = 0; i < ^DIMENSIONS; i++) j.along[axis][i] += slope * cell->x[corner][i];
    }
  return j;
}

static double @determinant(@jacobian j) {
{% if ndim == 1 %}
  return j.along[0][0];
{% elif ndim == 2 %}
  return j.along[0][0] * j.along[1][1] - j.along[0][1] * j.along[1][0];
{% else %}
  const double *a = j.along[0], *b = j.along[1], *c = j.along[2];
  return a[0] * (b[1] * c[2] - b[2] * c[1]) + a[1] * (b[2] * c[0] - b[0] * c[2])
      + a[2] * (b[0] * c[1] - b[1] * c[0]);
{% endif %}
}

/* The local step that moves the position by `move`, by Cramer's rule. It is 0 if there is none. */
static void @solve(@jacobian j, const double *move, double *step) {
  const double whole = @determinant(j);
  for (int axis = 0; axis < ^DIMENSIONS; axis++) {
    @jacobian replaced = j;
    memcpy(replaced.along[axis], move, sizeof replaced.along[axis]);
    step[axis] = whole == 0 ? 0 : @determinant(replaced) / whole;
  }
}

/* The integral of each corner's shape function over the cell. */
static void @shares_of(const @cell *cell, double *shares) {
  const @kind *kind = cell->kind;
  memset(shares, 0, kind->corners * sizeof *shares);
  for (int point = 0; point < kind->corners; point++) {
    const double *local = kind->quadrature[point];
    const double weight = fabs(@determinant(@jacobian_at(cell, local))) * kind->volume / kind->corners;
    for (int corner = 0; corner < kind->corners; corner++)
      shares[corner] += weight * @shape(kind, corner, local, -1);
  }
}

/* The lowest and the highest corner of the box round a cell. */
static void @box(const @cell *cell, double *low, double *high) {
  for (int i = 0; i < ^DIMENSIONS; i++) {
    low[i] = high[i] = cell->origin[i];
    for (int corner = 1; corner < cell->kind->corners; corner++) {
      low[i] = @lesser(low[i], cell->origin[i] + cell->x[corner][i]);
      high[i] = @greater(high[i], cell->origin[i] + cell->x[corner][i]);
    }
  }
}

/* Find where `place`, measured from the first corner, lies in the unit cell of a box, by Newton's
   method. It returns 0 if that does not settle, as it may not for a place outside the cell. */
static int @in_unit_box(const @cell *cell, const double *place, double *local) {
  for (int i = 0; i < ^DIMENSIONS; i++) local[i] = 0.5;
  for (int steps = 0; steps < {{ newton_steps }}; steps++) {
    double miss[^DIMENSIONS], step[^DIMENSIONS], moved = 0;
    memcpy(miss, place, sizeof miss);
    for (int corner = 1; corner < cell->kind->corners; corner++) {
      const double weight = @shape(cell->kind, corner, local, -1);
      for (int i = 0; i < ^DIMENSIONS; i++) miss[i] -= weight * cell->x[corner][i];
    }
    @solve(@jacobian_at(cell, local), miss, step);
    for (int i = 0; i < ^DIMENSIONS; i++) {
      const double better = @lesser(@greater(local[i] + step[i], {{ newton_bounds[0] }}), {{ newton_bounds[1] }});
      moved = @greater(moved, fabs(better - local[i]));
      local[i] = better;
    }
    if (moved <= {{ newton_tolerance }}) return 1;
  }
  return 0;
}

/* Whether a cell holds a point. If so, `weights` are those of its corners there. */
static int @holds(const @cell *cell, const double *point, double *weights) {
  const @kind *kind = cell->kind;
  double place[^DIMENSIONS], local[^DIMENSIONS] = {0}, depth = 1;
  for (int i = 0; i < ^DIMENSIONS; i++) place[i] = point[i] - cell->origin[i];
  if (!kind->is_box) @solve(@jacobian_at(cell, local), place, local);
  else if (!@in_unit_box(cell, place, local)) return 0;
  for (int corner = 0; corner < kind->corners; corner++) weights[corner] = @shape(kind, corner, local, -1);
  for (int i = 0; i < ^DIMENSIONS; i++) depth = @lesser(depth, @lesser(local[i], kind->is_box ? 1 - local[i] : weights[0]));
  return depth >= -{{ tolerance }};
}

/* Whether a cell is sound, has no volume, or is twisted, collapsed or not convex. */
enum { @SOUND, @FLAT, @TWISTED };

static int @fault(const @cell *cell) {
  double low[^DIMENSIONS], high[^DIMENSIONS], local[^DIMENSIONS], width = 0, distance = 0, least = 0;
  const int corners = cell->kind->corners;
  int positive = 0, negative = 0;
  @box(cell, low, high);
  for (int i = 0; i < ^DIMENSIONS; i++) {
    width = @greater(width, high[i] - low[i]);
    distance = @greater(distance, @greater(high[i], -low[i]));
  }
  double negligible = {{ thinnest }} * width + {{ rounding }} * distance;
  for (int i = 1; i < ^DIMENSIONS; i++) negligible *= width;
  for (int corner = 0; corner < corners; corner++) {
    for (int i = 0; i < ^DIMENSIONS; i++) local[i] = cell->kind->corner[corner][i];
    const double determinant = @determinant(@jacobian_at(cell, local));
    positive += determinant > negligible;
    negative += determinant < -negligible;
    least = corner ? @lesser(least, fabs(determinant)) : fabs(determinant);
  }
  if (!positive && !negative) return @FLAT;
  if ((positive && negative) || 2 * (positive + negative) <= corners) return @TWISTED;
  /* A hexahedron with one face turned against the other looks right at each of its corners. */
  for (int i = 0; i < ^DIMENSIONS; i++) local[i] = 0.5;
  const double middle = @determinant(@jacobian_at(cell, local));
  return (positive ? middle : -middle) < {{ narrowest }} * least ? @TWISTED : @SOUND;
}
