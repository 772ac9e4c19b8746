{# This repeats layout.py and raster.py of networks/meshes, and locating.py of grid/mesh. #}
/* ---- All that the correction knows of a mesh: its raster, its matrices and its features. */
enum { @PATCH = {{ raster.patch }}, @GHOSTS = {{ raster.ghosts }} };
enum { @FEATURES = 1 + ^DIMENSIONS + ^DIMENSIONS * (^DIMENSIONS + 1) / 2 };
static const double @raster_spacing = {{ raster.spacing }};

/* The arrays are those of the generated functions. Runs only read them, and so may share them. */
typedef struct {
  @pool pool;
  ptrdiff_t n[^DIMENSIONS + 3]; /* the raster without its ghosts; then values, edges and pieces */
  uint64_t checksum;
  double mean_volume[1], *relative_volumes, *positions;
  float *inside, *surroundings;
  @matrix along_edges, laplacian, to_raster, from_raster, stencils, to_pieces, from_pieces;
} @layout;

#define ^ARRAYS(layout) \
{% for array in arrays %}
  (layout)->{{ array }}{{ ", \\" if not loop.last }}
{% endfor %}

/* A raster in space. Its extents and its first point are those without the ghosts. */
typedef struct {
  ptrdiff_t n[^DIMENSIONS], with_ghosts; /* the latter counts all its points */
  double first[^DIMENSIONS];
} @raster;

/* The raster that is centred on a mesh, and reaches past both ends of its box. The generated
   code needs a few patches on each axis, so a short one gets more at its end, which changes nothing. */
static @raster @raster_over(const @geometry *g) {
  double points[^DIMENSIONS], count = 1;
  for (int i = 0; i < ^DIMENSIONS; i++) {
    const double needed = floor((g->high[i] - g->low[i]) / @raster_spacing + 0.25) + 2;
    count *= points[i] = @PATCH * ceil(needed / @PATCH);
  }
  if (count > {{ most_raster_points }})
    @refuse(g->pool, "The corrector works on a raster of spacing %.3g over the mesh's bounding box. Here that has "
        "%.0f points, past the limit of {{ "{:,}".format(most_raster_points) }}. Is the mesh in the same unit of length as those "
        "of training?", @raster_spacing, count);
  @raster r;
  r.with_ghosts = 1;
  for (int i = 0; i < ^DIMENSIONS; i++) {
    r.n[i] = (ptrdiff_t)@greater(points[i], {{ least_rows }} * @PATCH);
    r.with_ghosts *= r.n[i] + 2 * @GHOSTS;
    r.first[i] = g->low[i] + (g->high[i] - g->low[i] - @raster_spacing * (points[i] - 1)) / 2;
  }
  return r;
}

/* Along one axis, the raster's last point at or below x, or else its first. */
static ptrdiff_t @below(const @raster *r, int axis, double x) {
  return (ptrdiff_t)@lesser(@greater((x - r->first[axis]) / @raster_spacing, 0), (double)r->n[axis] - 1);
}

/* The points [point, dimension], grouped by the raster's point below each. */
static @groups @binned(@pool *pool, const @raster *r, const double *points, ptrdiff_t count) {
  int *bins = @zeros(pool, count, sizeof *bins);
  for (ptrdiff_t point = 0; point < count; point++)
    for (int i = 0; i < ^DIMENSIONS; i++)
      bins[point] = (int)(bins[point] * r->n[i] + @below(r, i, points[point * ^DIMENSIONS + i]));
  const @groups groups = @grouped(pool, bins, count, 0, r->with_ghosts);
  @drop(pool, bins);
  return groups;
}

/* A matrix [cell, point] with an entry wherever a cell holds one of the points. */
static @matrix @holders(const @geometry *g, const @raster *r, const double *points, ptrdiff_t count) {
  @groups bins = @binned(g->pool, r, points, count);
  @matrix held = @new_matrix(g->pool, g->given.cell_count, sizeof(float));
  for (int number = 0; number < g->given.cell_count; number++, @end_row(&held)) {
    const @cell cell = @cell_of(g, number);
    double low[^DIMENSIONS], high[^DIMENSIONS], weights[@CORNERS];
    ptrdiff_t first[^DIMENSIONS], span[^DIMENSIONS], covered = 1;
    @box(&cell, low, high);
    for (int i = 0; i < ^DIMENSIONS; i++) {
      const double margin = ^DIMENSIONS * {{ tolerance }} * (high[i] - low[i]);
      first[i] = @below(r, i, low[i] -= margin);
      covered *= span[i] = @below(r, i, high[i] += margin) + 1 - first[i];
    }
    for (ptrdiff_t nth = 0; nth < covered; nth++) {
      ptrdiff_t bin = 0, rest = nth;
      for (int i = 0; i < ^DIMENSIONS; rest /= span[i++]) bin = bin * r->n[i] + first[i] + rest % span[i];
      for (int k = bins.starts[bin]; k < bins.starts[bin + 1]; k++) {
        const double *point = points + (ptrdiff_t)bins.members[k] * ^DIMENSIONS;
        int in_box = 1;
        for (int i = 0; i < ^DIMENSIONS; i++) in_box &= low[i] <= point[i] && point[i] <= high[i];
        if (in_box && @holds(&cell, point, weights)) @append(g->pool, &held, bins.members[k], 1);
      }
    }
  }
  @drop_groups(g->pool, &bins);
  return held;
}

/* The matrix [point, value] that interpolates: it takes the mean over the cells that hold a point. */
static @matrix @interpolation(const @geometry *g, const @raster *r, const double *points, ptrdiff_t count) {
  @matrix held = @holders(g, r, points, count), a = @new_matrix(g->pool, count, sizeof(float));
  @groups of_point = @grouped(g->pool, held.columns, held.entries, 0, count);
  int *cell_of_entry = @zeros(g->pool, held.entries, sizeof *cell_of_entry);
  for (int number = 0; number < held.rows; number++)
    for (int k = held.starts[number]; k < held.starts[number + 1]; k++) cell_of_entry[k] = number;
  for (ptrdiff_t point = 0; point < count; point++, @end_row(&a))
    for (int k = of_point.starts[point]; k < of_point.starts[point + 1]; k++) {
      const int number = cell_of_entry[of_point.members[k]];
      const double share = 1.0 / (of_point.starts[point + 1] - of_point.starts[point]);
      const @cell cell = @cell_of(g, number);
      double weights[@CORNERS];
      @holds(&cell, points + point * ^DIMENSIONS, weights);
      for (int corner = 0; corner < g->kind->corners; corner++)
        @add_float(g->pool, &a, @AT_NODES ? cell.node[corner] : number, share * weights[corner]);
    }
  @drop(g->pool, cell_of_entry);
  @drop_groups(g->pool, &of_point);
  @drop_matrix(g->pool, &held);
  return a;
}

static void @lay_out_to_raster(@layout *layout, const @geometry *g, const @raster *r) {
  double *points = @zeros(g->pool, r->with_ghosts * ^DIMENSIONS, sizeof *points);
  for (ptrdiff_t point = 0; point < r->with_ghosts; point++)
    for (ptrdiff_t i = ^DIMENSIONS - 1, rest = point; i >= 0; rest /= r->n[i--] + 2 * @GHOSTS)
      points[point * ^DIMENSIONS + i] = r->first[i] + @raster_spacing * (rest % (r->n[i] + 2 * @GHOSTS) - @GHOSTS);
  layout->to_raster = @interpolation(g, r, points, r->with_ghosts);
  @drop(g->pool, points);
  layout->inside = @zeros(g->pool, r->with_ghosts, sizeof *layout->inside);
  for (ptrdiff_t point = 0; point < r->with_ghosts; point++)
    layout->inside[point] = layout->to_raster.starts[point + 1] > layout->to_raster.starts[point];
}

static void @lay_out_from_raster(@layout *layout, const @geometry *g, const @raster *r) {
  layout->from_raster = @new_matrix(g->pool, g->size, sizeof(float));
  for (ptrdiff_t value = 0; value < g->size; value++, @end_row(&layout->from_raster))
    for (int corner = 0; corner < @CORNERS; corner++) {
      ptrdiff_t column = 0;
      double weight = 1;
      for (int i = 0; i < ^DIMENSIONS; i++) {
        const double position = (g->positions[value * ^DIMENSIONS + i] - r->first[i]) / @raster_spacing;
        const double index = @lesser(@greater(floor(position), 0), (double)r->n[i] - 2) + (corner >> i & 1);
        column = column * r->n[i] + (ptrdiff_t)index;
        weight *= 1 - fabs(position - index);
      }
      @append(g->pool, &layout->from_raster, column, weight);
    }
}

/* How far one value lies from another along an axis, in raster spacings. For the axis -1 it is 1. */
static double @offset(const @geometry *g, ptrdiff_t from, ptrdiff_t to, int axis) {
  if (axis < 0) return 1;
  return (g->positions[to * ^DIMENSIONS + axis] - g->positions[from * ^DIMENSIONS + axis]) / @raster_spacing;
}

/* The mean, over a value's neighbours, of the product of their offsets along two axes. */
static double @moment(const @geometry *g, ptrdiff_t value, int a, int b) {
  double sum = 0;
  for (int k = g->neighbours.starts[value]; k < g->neighbours.starts[value + 1]; k++)
    sum += @offset(g, value, g->neighbours.columns[k], a) * @offset(g, value, g->neighbours.columns[k], b);
  return sum / @greater(@degree(g, value), 1);
}

static void @lay_out_neighbours(@layout *layout, const @geometry *g) {
  float *feature = layout->surroundings = @zeros(g->pool, g->size * @FEATURES, sizeof *feature);
  layout->stencils = @new_matrix(g->pool, g->size * (1 + ^DIMENSIONS), sizeof(float));
  for (ptrdiff_t value = 0; value < g->size; value++) {
    *feature++ = (float)log(g->volumes[value] / pow(@raster_spacing, ^DIMENSIONS));
    for (int a = -1; a < ^DIMENSIONS; a++)
      for (int b = a < 0 ? 0 : a; b < ^DIMENSIONS; b++) *feature++ = (float)@moment(g, value, a, b);
    for (int axis = -1; axis < ^DIMENSIONS; axis++, @end_row(&layout->stencils)) {
      for (int k = g->neighbours.starts[value]; k < g->neighbours.starts[value + 1]; k++) {
        const int other = g->neighbours.columns[k];
        @append(g->pool, &layout->stencils, other, @offset(g, value, other, axis) / @degree(g, value));
      }
      @append(g->pool, &layout->stencils, value, -@moment(g, value, -1, axis));
    }
  }
}

static void @lay_out_pieces(@layout *layout, const @geometry *g) {
  @groups values = @grouped(g->pool, g->piece, g->size, 0, g->pieces);
  layout->to_pieces = @new_matrix(g->pool, g->pieces, sizeof(double));
  for (ptrdiff_t piece = 0; piece < g->pieces; piece++, @end_row(&layout->to_pieces)) {
    double volume = 0;
    for (int k = values.starts[piece]; k < values.starts[piece + 1]; k++) volume += g->volumes[values.members[k]];
    for (int k = values.starts[piece]; k < values.starts[piece + 1]; k++)
      @append(g->pool, &layout->to_pieces, values.members[k], g->volumes[values.members[k]] / volume);
  }
  @drop_groups(g->pool, &values);
  layout->from_pieces = @new_matrix(g->pool, g->size, sizeof(double));
  for (ptrdiff_t value = 0; value < g->size; value++, @end_row(&layout->from_pieces))
    @append(g->pool, &layout->from_pieces, g->piece[value], 1);
}

static void @lay_out_volumes(@layout *layout, const @geometry *g) {
  layout->mean_volume[0] = g->mean_volume;
  layout->relative_volumes = @zeros(g->pool, g->size, sizeof *layout->relative_volumes);
  for (ptrdiff_t value = 0; value < g->size; value++) layout->relative_volumes[value] = g->volumes[value] / g->mean_volume;
}
