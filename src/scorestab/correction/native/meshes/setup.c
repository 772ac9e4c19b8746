/* ---- The whole set-up, from the caller's arrays to a layout. */ {# As in driver.c, @ is the prefix of names, and ^ that in capitals. #}

/* A hash of the mesh, after FNV, which is checked when a saved run is restored. */
static uint64_t @checksum(const @geometry *g) {
  uint64_t sum = 0, bits;
  for (int cell = 0; cell < g->given.cell_count; cell++)
    for (int corner = 0; corner < g->given.corners; corner++) sum = sum * UINT64_C(0x100000001b3) + @node(g, cell, corner);
  for (int node = 0; node < g->given.node_count; node++)
    for (int i = 0; i < ^DIMENSIONS; i++) {
      memcpy(&bits, @point(g, node) + i, sizeof bits);
      sum = sum * UINT64_C(0x100000001b3) + bits + (bits >> 32);
    }
  return sum;
}

static void @lay_out(@layout *layout, const @mesh *mesh) {
  @geometry g = @geometry_of(&layout->pool, mesh);
  if (g.size < {{ least_rows }})
    @refuse(g.pool, "The compiled correction needs a mesh of {{ least_rows }} {{ centring }}s or more, not %d.", (int)g.size);
  const @raster r = @raster_over(&g);
  memcpy(layout->n, r.n, sizeof r.n);
  layout->n[^DIMENSIONS] = g.size;
  layout->n[^DIMENSIONS + 1] = g.neighbours.entries / 2;
  layout->n[^DIMENSIONS + 2] = g.pieces;
  layout->checksum = @checksum(&g);
  @doubt_spacing(&g);
  @doubt_gaps(&g, &r);
  @drop(g.pool, g.across);
  @lay_out_to_raster(layout, &g, &r);
  @lay_out_from_raster(layout, &g, &r);
  @lay_out_neighbours(layout, &g);
  @lay_out_pieces(layout, &g);
  @lay_out_volumes(layout, &g);
  layout->along_edges = @along_edges(&g);
  layout->laplacian = @laplacian(&g);
  layout->positions = g.positions;
  @drop(g.pool, g.volumes);
  @drop(g.pool, g.piece);
  @drop_matrix(g.pool, &g.neighbours);
}

/* Put text into the caller's message, if there is one. */
static void @tell(char *message, const char *text) {
  if (message) snprintf(message, ^MESSAGE, "%s", text);
}

static void @free_layout(@layout *layout) {
  if (layout) @drop_all(&layout->pool);
  free(layout);
}

/* Whether `@lay_out` ran to its end. It is not inlined, since `longjmp` may clobber locals. */
@APART static int @is_laid_out(@layout *layout, const @mesh *mesh) {
  if (setjmp(layout->pool.refused)) return 0;
  @lay_out(layout, mesh);
  return 1;
}

/* The layout of a mesh, with any warnings as the message; or NULL, with the cause. */
static @layout *@new_layout(const @mesh *mesh, char *message) {
  @layout *layout = calloc(1, sizeof *layout);
  const int is_sound = layout && @is_laid_out(layout, mesh);
  @tell(message, layout ? layout->pool.message : "There is no memory for the mesh.");
  if (is_sound) return layout;
  @free_layout(layout);
  return NULL;
}
{% if not exported %}

/* The entry points for Python. */
@layout *@open_mesh(const @mesh *mesh, char *message) { return @new_layout(mesh, message); }

int @mesh_size(const @layout *layout) { return (int)layout->n[^DIMENSIONS]; }

uint64_t @mesh_checksum(const @layout *layout) { return layout->checksum; }

void @close_mesh(@layout *layout) { @free_layout(layout); }
{% endif %}
