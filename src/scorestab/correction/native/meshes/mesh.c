{# This repeats checks.py, topology.py and mesh.py of grid/mesh. #}
/* ---- A whole mesh: its checks, its volumes, and which of its values are neighbours. */
enum { @AT_NODES = {{ 1 if centring == "node" else 0 }} }; /* or else the values are cell averages */

typedef struct {
  @pool *pool;
  @mesh given;
  const @kind *kind;
  ptrdiff_t size, pieces; /* the counts of values, and of connected parts */
  double low[^DIMENSIONS], high[^DIMENSIONS]; /* the box that holds the cells */
  double spacing, mean_volume;
  double *volumes, *positions; /* [value] and [value, dimension] */
  int *across; /* [cell, face]: the cell on the other side, or -1 */
  int *piece; /* [value] */
  @matrix neighbours; /* its columns in each row are the neighbours of a value */
} @geometry;

static const double *@point(const @geometry *g, ptrdiff_t node) {
  return g->given.points + node * g->given.coordinates;
}

/* The node at a corner of a cell, counted from 0. */
static int @node(const @geometry *g, ptrdiff_t cell, int corner) {
  return g->given.cells[cell * g->given.corners + corner] - g->given.first_node;
}

static @cell @cell_of(const @geometry *g, ptrdiff_t number) {
  @cell cell;
  cell.kind = g->kind;
  memcpy(cell.origin, @point(g, @node(g, number, 0)), sizeof cell.origin);
  for (int corner = 0; corner < g->kind->corners; corner++) {
    const double *point = @point(g, cell.node[corner] = @node(g, number, corner));
    for (int i = 0; i < ^DIMENSIONS; i++) cell.x[corner][i] = point[i] - cell.origin[i];
  }
  return cell;
}

static void @check_counts(const @geometry *g) {
  const @mesh *m = &g->given;
  if (!m->points || !m->cells || m->node_count < 1 || m->cell_count < 1)
    @refuse(g->pool, "The mesh has no points or no cells.");
  if (m->node_count > {{ most_nodes }})
    @refuse(g->pool, "A mesh of %d nodes is past the limit of {{ "{:,}".format(most_nodes) }}.", m->node_count);
  if (m->coordinates < ^DIMENSIONS || m->coordinates > 3)
    @refuse(g->pool, "This corrector takes a mesh in {{ ndim }}D, but each node has %d coordinate(s).%s",
        m->coordinates, m->coordinates > 3 ? " The array of points may be transposed." : "");
  if ({% for count in corner_counts %}m->corners != {{ count }}{{ " && " if not loop.last }}{% endfor %})
    @refuse(g->pool, "Cells of %d nodes in {{ ndim }}D are not supported. Each must be one {{ kinds | map(attribute="name") | unique | join(" or ") }}, "
        "with no nodes but its corners.", m->corners);
  if (m->cell_count > INT32_MAX / 8) @refuse(g->pool, "The mesh is too large for indices of 32 bits.");
  if (m->first_node != 0 && m->first_node != 1)
    @refuse(g->pool, "The first node has the number 0 or 1, not %d.", m->first_node);
}

/* Check that the points are finite, and that any further coordinates are the same everywhere. */
static void @check_points(const @geometry *g) {
  const @mesh *m = &g->given;
  double extents[3] = {0, 0, 0}, widest = 0;
  for (int node = 0; node < m->node_count; node++)
    for (int i = 0; i < m->coordinates; i++) {
      if (!@is_number(@point(g, node)[i]))
        @refuse(g->pool, "Node %d has coordinates that are not finite.", node + m->first_node);
      extents[i] = @greater(extents[i], fabs(@point(g, node)[i] - m->points[i]));
      widest = @greater(widest, extents[i]);
    }
  for (int i = ^DIMENSIONS; i < m->coordinates; i++)
    if (extents[i] > {{ thinnest }} * widest + {{ rounding }} * fabs(m->points[i]))
      @refuse(g->pool, "This corrector takes a mesh in {{ ndim }}D, but the nodes differ in %c.", "xyz"[i]);
}

static void @check_numbers(const @geometry *g) {
  const @mesh *m = &g->given;
  const int first = m->first_node, last = first + m->node_count - 1;
  for (ptrdiff_t i = 0; i < (ptrdiff_t)m->cell_count * m->corners; i++)
    if (m->cells[i] < first || m->cells[i] > last)
      @refuse(g->pool, "Cell %d names node %d, but the nodes are numbered from %d to %d.",
          (int)(i / m->corners) + first, m->cells[i], first, last);
  for (int cell = 0; cell < m->cell_count; cell++)
    for (int a = 0; a < m->corners; a++)
      for (int b = 0; b < a; b++)
        if (@node(g, cell, a) == @node(g, cell, b))
          @refuse(g->pool, "Cell %d is flat or collapsed: it names a node twice.", cell + first);
}

/* Check that cells share nodes, and that each value belongs to a cell. */
static void @check_joined(const @geometry *g, const @groups *uses) {
  int is_joined = g->given.cell_count == 1;
  for (int node = 0; node < g->given.node_count; node++) {
    const int count = uses->starts[node + 1] - uses->starts[node];
    is_joined |= count > 1;
    if (@AT_NODES && !count)
      @refuse(g->pool, "Node %d is unused: it belongs to no cell, so a value there has no volume. "
          "Remove all such nodes.", node + g->given.first_node);
  }
  if (!is_joined)
    @refuse(g->pool, "No two cells share a node, so the mesh is not joined. Merge its duplicated nodes.");
}

/* Take that order of the corners which leaves the fewest of some cells faulty. */
static void @choose_kind(@geometry *g) {
  const @kind *best = NULL;
  int fewest = 0;
  for (g->kind = @kinds; g->kind < @kinds + {{ kinds | length }}; g->kind++) {
    int faults = 0;
    if (g->kind->corners != g->given.corners) continue;
    for (int number = 0; number < g->given.cell_count; number += g->given.cell_count / {{ cells_that_tell_the_order }} + 1) {
      const @cell cell = @cell_of(g, number);
      faults += @fault(&cell) != @SOUND;
    }
    if (!best || faults < fewest) best = g->kind, fewest = faults;
  }
  g->kind = best;
}

/* Check each cell's shape, and find the volumes, the positions, the box and the spacing. */
static void @measure_cells(@geometry *g) {
  double total = 0;
  g->volumes = @zeros(g->pool, g->size, sizeof *g->volumes);
  g->positions = @zeros(g->pool, g->size * ^DIMENSIONS, sizeof *g->positions);
  for (int number = 0; number < g->given.cell_count; number++) {
    const @cell cell = @cell_of(g, number);
    const int fault = @fault(&cell), named = number + g->given.first_node;
    double shares[@CORNERS];
    if (fault == @FLAT) @refuse(g->pool, "Cell %d is flat: its nodes enclose no volume.", named);
    if (fault == @TWISTED)
      @refuse(g->pool, "Cell %d, a %s, is twisted, collapsed or not convex. All cells must list their corners in "
          "the same order: round the face as in VTK and Gmsh, or as in FEniCSx or scikit-fem.", named, g->kind->name);
    @shares_of(&cell, shares);
    for (int corner = 0; corner < g->kind->corners; corner++) {
      const ptrdiff_t value = @AT_NODES ? cell.node[corner] : number;
      const double *point = @point(g, cell.node[corner]);
      g->volumes[value] += shares[corner];
      total += shares[corner];
      for (int i = 0; i < ^DIMENSIONS; i++) {
        double *position = &g->positions[value * ^DIMENSIONS + i]; /* a running mean of corners */
        *position += (point[i] - *position) * (shares[corner] / g->volumes[value]);
        g->low[i] = number || corner ? @lesser(g->low[i], point[i]) : point[i];
        g->high[i] = number || corner ? @greater(g->high[i], point[i]) : point[i];
      }
    }
  }
  g->mean_volume = total / g->size;
  g->spacing = pow(total / g->given.cell_count / g->kind->volume, 1.0 / ^DIMENSIONS);
}

/* One face of one cell. Two cells meet where their faces have the same nodes. */
typedef struct {
  int nodes[4]; /* in ascending order */
  int cell, face;
} @side;

static @side @side_of(const @geometry *g, int cell, int face) {
  @side side = { {0, 0, 0, 0}, cell, face};
  for (int corner = 0; corner < g->kind->face_corners; corner++) {
    const int node = @node(g, cell, g->kind->face[face][corner]);
    int at = corner;
    for (; at > 0 && side.nodes[at - 1] > node; at--) side.nodes[at] = side.nodes[at - 1];
    side.nodes[at] = node;
  }
  return side;
}

static int @compare_sides(const void *a, const void *b) {
  return memcmp(((const @side *)a)->nodes, ((const @side *)b)->nodes, sizeof ((const @side *)a)->nodes);
}

/* Match the cells' faces. Those that have the same lowest node are sorted together. */
static void @find_faces(@geometry *g, const @groups *uses) {
  const int faces = g->kind->faces, first = g->given.first_node;
  ptrdiff_t most_uses = 0;
  for (int node = 0; node < g->given.node_count; node++) @at_least(&most_uses, uses->starts[node + 1] - uses->starts[node]);
  @side *sides = @zeros(g->pool, most_uses * faces, sizeof *sides);
  g->across = @zeros(g->pool, (ptrdiff_t)g->given.cell_count * faces, sizeof *g->across);
  for (int node = 0; node < g->given.node_count; node++) {
    int count = 0;
    for (int use = uses->starts[node]; use < uses->starts[node + 1]; use++)
      for (int face = 0; face < faces; face++) {
        sides[count] = @side_of(g, uses->members[use] / g->kind->corners, face);
        count += sides[count].nodes[0] == node;
      }
    qsort(sides, count, sizeof *sides, @compare_sides);
    for (const @side *side = sides; side < sides + count; side++) {
      const @side *before = side > sides && !@compare_sides(side, side - 1) ? side - 1 : NULL;
      const @side *after = side + 1 < sides + count && !@compare_sides(side, side + 1) ? side + 1 : NULL;
      if (before && after)
        @refuse(g->pool, "Cells %d, %d and %d share one face, so the mesh overlaps itself or has duplicates.",
            before->cell + first, side->cell + first, after->cell + first);
      g->across[(ptrdiff_t)side->cell * faces + side->face] = before ? before->cell : after ? after->cell : -1;
    }
  }
  @drop(g->pool, sides);
  for (int cell = 0; cell < g->given.cell_count; cell++) {
    const int *across = g->across + (ptrdiff_t)cell * faces;
    int same = 0;
    for (int face = 0; face < faces; face++) same += across[face] >= 0 && across[face] == across[0];
    if (same == faces)
      @refuse(g->pool, "Cells %d and %d are duplicates: they have the same nodes.", cell + first, across[0] + first);
  }
}

/* Add a neighbour to the row that is being written, unless `last_row` says that it is there. */
static void @meet(@geometry *g, int other, ptrdiff_t *last_row) {
  if (other < 0 || last_row[other] == g->neighbours.rows + 1) return;
  last_row[other] = g->neighbours.rows + 1;
  @append(g->pool, &g->neighbours, other, 1);
}

/* Nodes are neighbours if they share an edge, and cells if they share a face. */
static void @find_neighbours(@geometry *g, const @groups *uses) {
  const @kind *kind = g->kind;
  ptrdiff_t *last_row = @zeros(g->pool, g->size, sizeof *last_row);
  g->neighbours = @new_matrix(g->pool, g->size, sizeof(float));
  for (ptrdiff_t value = 0; value < g->size; value++, @end_row(&g->neighbours)) {
    if (!@AT_NODES) {
      for (int face = 0; face < kind->faces; face++) @meet(g, g->across[value * kind->faces + face], last_row);
      continue;
    }
    for (int use = uses->starts[value]; use < uses->starts[value + 1]; use++) {
      const int cell = uses->members[use] / kind->corners, corner = uses->members[use] % kind->corners;
      for (int edge = 0; edge < kind->edges; edge++)
        for (int end = 0; end < 2; end++)
          if (kind->edge[edge][end] == corner) @meet(g, @node(g, cell, kind->edge[edge][1 - end]), last_row);
    }
  }
  @drop(g->pool, last_row);
}

/* Number the connected parts, by a flood from each value that has no number yet. */
static void @find_pieces(@geometry *g) {
  const @matrix *graph = &g->neighbours;
  int *waiting = @zeros(g->pool, g->size, sizeof *waiting), count = 0;
  g->piece = @zeros(g->pool, g->size, sizeof *g->piece);
  for (int value = 0; value < g->size; value++) g->piece[value] = -1;
  for (int seed = 0; seed < g->size; seed++) {
    if (g->piece[seed] >= 0) continue;
    g->piece[waiting[count++] = seed] = (int)g->pieces++;
    while (count) {
      const int value = waiting[--count];
      for (int k = graph->starts[value]; k < graph->starts[value + 1]; k++)
        if (g->piece[graph->columns[k]] < 0) g->piece[waiting[count++] = graph->columns[k]] = g->piece[seed];
    }
  }
  @drop(g->pool, waiting);
}

static @geometry @geometry_of(@pool *pool, const @mesh *given) {
  @geometry g;
  memset(&g, 0, sizeof g);
  g.pool = pool;
  if (given) g.given = *given;
  g.size = @AT_NODES ? g.given.node_count : g.given.cell_count;
  @check_counts(&g);
  @check_points(&g);
  @check_numbers(&g);
  const ptrdiff_t corners = (ptrdiff_t)given->cell_count * given->corners;
  @groups uses = @grouped(pool, given->cells, corners, given->first_node, given->node_count);
  @check_joined(&g, &uses);
  @choose_kind(&g);
  @measure_cells(&g);
  @find_faces(&g, &uses);
  @find_neighbours(&g, &uses);
  @drop_groups(pool, &uses);
  @find_pieces(&g);
  return g;
}

static int @degree(const @geometry *g, ptrdiff_t value) {
  return g->neighbours.starts[value + 1] - g->neighbours.starts[value];
}

/* The matrix [edge, value] of the differences along edges, each from its lower value to its higher. */
static @matrix @along_edges(const @geometry *g) {
  const @matrix *graph = &g->neighbours;
  @matrix a = @new_matrix(g->pool, graph->entries / 2, sizeof(float));
  for (ptrdiff_t value = 0; value < g->size; value++)
    for (int k = graph->starts[value]; k < graph->starts[value + 1]; k++) {
      if (graph->columns[k] < value) continue;
      @append(g->pool, &a, value, -1);
      @append(g->pool, &a, graph->columns[k], 1);
      @end_row(&a);
    }
  return a;
}

/* The matrix [value, value] of second differences, whose total by volume is zero. */
static @matrix @laplacian(const @geometry *g) {
  const @matrix *graph = &g->neighbours;
  @matrix a = @new_matrix(g->pool, g->size, sizeof(double));
  for (ptrdiff_t value = 0; value < g->size; value++, @end_row(&a)) {
    double sum = 0;
    for (int k = graph->starts[value]; k < graph->starts[value + 1]; k++) {
      const int other = graph->columns[k];
      const double share = @lesser(g->volumes[value] / @degree(g, value), g->volumes[other] / @degree(g, other));
      @append(g->pool, &a, other, 2 * share / g->volumes[value]);
      sum += 2 * share / g->volumes[value];
    }
    @append(g->pool, &a, value, -sum);
  }
  return a;
}
