/* Luo-Rudy tissue in two or three dimensions, as fast as we can make it. expert.py sets it up.

   A step moves the gates by Rush and Larsen's exact exponentials. It then diffuses the voltage,
   and moves it by the trapezoidal rule in the sodium current, which is the stiff one. In this
   order the errors of the parts nearly cancel: with diffusion first they are several times larger.

   All that depends on the voltage comes from a table. A cell's gates lie side by side in one
   vector, as in the table's rows, so one multiply-add moves them all and nothing is gathered.
   Eight cells are then transposed, and their currents are computed together.

   The vectors need GCC 12 or Clang. */

#include <stdint.h>

enum {
  LANES = 8,
  BLOCK = 256,           /* cells whose rows are found ahead, so that no look-up waits for its row */
  STEPS_OF_A_SWEEP = 10, /* more read the memory less often, and need more of the cache */
};
typedef float floats __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t ints __attribute__((vector_size(4 * LANES), aligned(4)));

/* The lanes of a cell: its gates, and two more values that come with the same look-up. */
enum { M, H, J, D, F, X, DELAYED_CURRENT, INSTANT_CONDUCTANCE };

/* What a step does to the lanes at one voltage: they become gained + kept * lanes. */
typedef struct { floats gained, kept; } Row;

/* The class _Layout in expert.py repeats this. */
typedef struct {
  /* The state. Cells are counted in C order, and their number is rounded up to whole vectors. */
  float *voltage, *calcium;
  floats *gates;
  float *diffused; /* the voltage after diffusion alone */

  /* What diffusion adds beside a wall or a scar, as the compressed rows of a sparse matrix. */
  const int32_t *edge_cells, *edge_starts, *edge_neighbours;
  const float *edge_weights;

  const Row *table;
  int32_t cells, edges, rows;
  int32_t line, plane; /* the strides of the slower axes; plane is 0 in two dimensions */
  float centre, face, diagonal; /* the weights of diffusion everywhere else */
  float foresight, implicitness; /* as Coefficients in expert.py explains */
  float lowest_voltage, rows_per_millivolt;
  float dt, sodium_conductance, slow_conductance, sodium_reversal, k1_reversal;
} Tissue;

/* The sum of the two neighbours of v along an axis. */
static inline float pair(const float *v, int stride) { return v[-stride] + v[stride]; }

/* The sum of the four diagonal neighbours of v in the plane of two axes. */
static inline float corners(const float *v, int a, int b) { return pair(v, a + b) + pair(v, a - b); }

/* Applies one stencil to every cell, in a loop with no branch. That is wrong beside a wall or a
   scar, where diffuse_edges replaces it. The voltage has margins for it to read. */
static void diffuse(const Tissue *t, int first, int end, float *restrict out) {
  const int line = t->line, plane = t->plane;
  const float centre = t->centre, face = t->face, diagonal = t->diagonal, *v = t->voltage + first;
  if (plane)
    for (int i = first; i < end; i++, v++)
      out[i] = centre * *v + face * (pair(v, 1) + pair(v, line) + pair(v, plane)) +
               diagonal * (corners(v, line, 1) + corners(v, plane, 1) + corners(v, plane, line));
  else
    for (int i = first; i < end; i++, v++)
      out[i] = centre * *v + face * (pair(v, 1) + pair(v, line)) + diagonal * corners(v, line, 1);
}

/* Diffuses the edge cells from number `edge` on that lie before `end`. Returns the next one. */
static int diffuse_edges(const Tissue *t, int edge, int end, float *restrict out) {
  for (; edge < t->edges && t->edge_cells[edge] < end; edge++) {
    float sum = t->voltage[t->edge_cells[edge]];
    for (int k = t->edge_starts[edge]; k < t->edge_starts[edge + 1]; k++)
      sum += t->edge_weights[k] * t->voltage[t->edge_neighbours[k]];
    out[t->edge_cells[edge]] = sum;
  }
  return edge;
}

/* Transposes eight vectors, by interleaving single lanes, then pairs, then halves. */
static inline void transpose(floats v[LANES]) {
  floats a[LANES], b[LANES];
  for (int i = 0; i < LANES; i += 2) {
    a[i] = __builtin_shufflevector(v[i], v[i + 1], 0, 8, 1, 9, 4, 12, 5, 13);
    a[i + 1] = __builtin_shufflevector(v[i], v[i + 1], 2, 10, 3, 11, 6, 14, 7, 15);
  }
  for (int i = 0; i < LANES; i += 4)
    for (int k = 0; k < 2; k++) {
      b[i + 2 * k] = __builtin_shufflevector(a[i + k], a[i + k + 2], 0, 1, 8, 9, 4, 5, 12, 13);
      b[i + 2 * k + 1] = __builtin_shufflevector(a[i + k], a[i + k + 2], 2, 3, 10, 11, 6, 7, 14, 15);
    }
  for (int i = 0; i < LANES / 2; i++) {
    v[i] = __builtin_shufflevector(b[i], b[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
    v[i + 4] = __builtin_shufflevector(b[i], b[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
  }
}

/* The natural logarithm of |x| to 1e-4, from its exponent and a polynomial in its mantissa. */
static inline floats logarithm(floats x) {
  floats exponent = __builtin_convertvector(((ints)x >> 23 & 0xff) - 127, floats);
  floats m = (floats)(((ints)x & 0x007fffff) | 0x3f800000);
  return 0.69314718f * exponent +
         (-1.7417939f + m * (2.8212026f + m * (-1.4699568f + m * (0.44717955f - 0.056570851f * m))));
}

/* Finds each cell's nearest row of the table. Any voltage, even NaN, gets one that exists. */
static inline void find_rows(const Tissue *t, int first, int count, int32_t *restrict rows) {
  const float last = t->rows - 1, *before = t->voltage + first, *after = t->diffused + first;
  for (int i = 0; i < count; i++) {
    float v = before[i] + t->foresight * (after[i] - before[i]);
    float place = (v - t->lowest_voltage) * t->rows_per_millivolt + 0.5f;
    place = place > 0 ? place : 0;
    rows[i] = place < last ? place : last;
  }
}

/* Takes the cells' own step in the eight cells from `first` on, whose rows are `rows`. */
static inline void react(const Tissue *t, int first, const int32_t *rows) {
  floats *gates = t->gates + first, lane[LANES];
  for (int i = 0; i < LANES; i++) {
    const Row *row = t->table + rows[i];
    lane[i] = gates[i] = row->gained + row->kept * gates[i];
  }
  transpose(lane);

  floats v = *(floats *)(t->diffused + first), calcium = *(floats *)(t->calcium + first);
  floats sodium = t->sodium_conductance * lane[M] * (lane[M] * lane[M]) * (lane[H] * lane[J]);
  floats slow = t->slow_conductance * lane[D] * lane[F] * (v - 7.7f + 13.0287f * logarithm(calcium));
  floats potassium = lane[X] * lane[DELAYED_CURRENT] + lane[INSTANT_CONDUCTANCE] * (v - t->k1_reversal);
  floats current = sodium * (v - t->sodium_reversal) + potassium + 0.03921f * (v + 59.87f) + slow;
  *(floats *)(t->voltage + first) = v - current * (t->dt / (1 + t->implicitness * t->dt * sodium));
  *(floats *)(t->calcium + first) = calcium + t->dt * (0.07f * (1e-4f - calcium) - 1e-4f * slow);
}

static inline int least(int a, int b) { return a < b ? a : b; }

static void react_all(const Tissue *t, int first, int end) {
  int32_t rows[BLOCK];
  for (; first < end; first += BLOCK) {
    int count = least(end - first, BLOCK);
    find_rows(t, first, count, rows);
    for (int i = 0; i < count; i += LANES) react(t, first + i, rows + i);
  }
}

/* Takes several steps in one pass over the cells, so that a slab stays in the processor's cache.
   The cells are cut into strips as wide as the stencil's reach. A strip reacts once its neighbours
   have read its voltage, and each step follows two strips behind the one before. */
static void sweep(const Tissue *t, int steps) {
  const int strip = (t->plane + t->line + BLOCK) / BLOCK * BLOCK;
  int next_edge[STEPS_OF_A_SWEEP] = {0};
  for (int lead = 0; lead < t->cells + 2 * steps * strip; lead += strip)
    for (int step = 0, first = lead; step < steps && first >= 0; step++, first -= 2 * strip) {
      int end = least(first + strip, t->cells);
      diffuse(t, first, end, t->diffused);
      next_edge[step] = diffuse_edges(t, next_edge[step], end, t->diffused);
      if (first) react_all(t, first - strip, least(first, t->cells));
    }
}

void advance(const Tissue *tissue, int steps) {
  const Tissue copy = *tissue; /* which the compiler knows that no store changes */
  for (; steps > 0; steps -= STEPS_OF_A_SWEEP) sweep(&copy, least(steps, STEPS_OF_A_SWEEP));
}
