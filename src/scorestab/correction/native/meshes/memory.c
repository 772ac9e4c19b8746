{# The first part of a mesh's set-up. All the parts are Jinja templates, joined by setup.py. #}
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>

/* ---- The set-up of a mesh: its memory, its refusals and its sparse matrices. */
enum { @MOST_BLOCKS = 96 }; /* about twice as many arrays as a set-up ever holds */

/* All the memory of a mesh. A set-up that fails jumps to `refused`, where that memory is freed. */
typedef struct {
  void *blocks[@MOST_BLOCKS];
  char message[^MESSAGE];
  jmp_buf refused;
} @pool;

static void @refuse(@pool *pool, const char *format, ...) {
  va_list numbers;
  va_start(numbers, format);
  vsnprintf(pool->message, sizeof pool->message, format, numbers);
  va_end(numbers);
  longjmp(pool->refused, 1);
}

/* The pool's entry for a block or, if that is NULL, a free entry. */
static void **@entry(@pool *pool, const void *block) {
  for (int i = 0; i < @MOST_BLOCKS; i++)
    if (pool->blocks[i] == block) return &pool->blocks[i];
  @refuse(pool, "The set-up of the mesh holds too many arrays. This is a bug in scorestab.");
  return NULL;
}

static void *@resized(@pool *pool, void *block, ptrdiff_t count, size_t size) {
  void **entry = @entry(pool, block), *moved = realloc(block, (count + 1) * size);
  if (!moved) @refuse(pool, "There is no memory for the mesh.");
  return *entry = moved;
}

static void *@zeros(@pool *pool, ptrdiff_t count, size_t size) {
  return memset(@resized(pool, NULL, count, size), 0, count * size);
}

static void @drop(@pool *pool, void *block) {
  *@entry(pool, block) = NULL;
  free(block);
}

static void @drop_all(@pool *pool) {
  for (int i = 0; i < @MOST_BLOCKS; i++) free(pool->blocks[i]);
}

/* A matrix in CSR form, which is written row by row. */
typedef struct {
  int32_t *starts, *columns;
  void *weights; /* floats or doubles */
  size_t weight_size;
  ptrdiff_t rows, entries, room;
} @matrix;

/* A matrix with no rows yet, and room for the starts of `rows`. */
static @matrix @new_matrix(@pool *pool, ptrdiff_t rows, size_t weight_size) {
  @matrix a = {NULL, NULL, NULL, weight_size, 0, 0, 0};
  a.starts = @zeros(pool, rows + 1, sizeof *a.starts);
  a.columns = @zeros(pool, 0, sizeof *a.columns);
  a.weights = @zeros(pool, 0, weight_size);
  return a;
}

static void @append(@pool *pool, @matrix *a, ptrdiff_t column, double weight) {
  if (a->entries == a->room) {
    a->room += a->room / 2 + 1024;
    if (a->room > INT32_MAX) @refuse(pool, "The mesh is too large for indices of 32 bits.");
    a->columns = @resized(pool, a->columns, a->room, sizeof *a->columns);
    a->weights = @resized(pool, a->weights, a->room, a->weight_size);
  }
  if (a->weight_size == sizeof(float)) ((float *)a->weights)[a->entries] = (float)weight;
  else ((double *)a->weights)[a->entries] = weight;
  a->columns[a->entries++] = (int32_t)column;
}

/* Add to an entry of the row that is being written, which may not be there yet. */
static void @add_float(@pool *pool, @matrix *a, ptrdiff_t column, double weight) {
  ptrdiff_t k = a->starts[a->rows];
  while (k < a->entries && a->columns[k] != column) k++;
  if (k < a->entries) ((float *)a->weights)[k] += (float)weight;
  else @append(pool, a, column, weight);
}

static void @end_row(@matrix *a) { a->starts[++a->rows] = (int32_t)a->entries; }

static void @drop_matrix(@pool *pool, @matrix *a) {
  @drop(pool, a->starts);
  @drop(pool, a->columns);
  @drop(pool, a->weights);
}

/* The places in a list, grouped by their keys: those of key k are members[starts[k]] and on. */
typedef struct {
  int32_t *starts, *members;
} @groups;

/* Group the places in `keys`, each of which is from `first` to `first + groups - 1`. */
static @groups @grouped(@pool *pool, const int *keys, ptrdiff_t count, int first, ptrdiff_t groups) {
  @groups g;
  g.starts = @zeros(pool, groups + 1, sizeof *g.starts);
  g.members = @zeros(pool, count, sizeof *g.members);
  for (ptrdiff_t i = 0; i < count; i++) g.starts[keys[i] - first]++;
  for (ptrdiff_t k = 0; k < groups; k++) g.starts[k + 1] += g.starts[k];
  for (ptrdiff_t i = count - 1; i >= 0; i--) g.members[--g.starts[keys[i] - first]] = (int32_t)i;
  return g;
}

static void @drop_groups(@pool *pool, @groups *g) {
  @drop(pool, g->starts);
  @drop(pool, g->members);
}

/* Whether a number is finite, by its bits, so that the test holds under -ffast-math too. */
static int @is_number(double x) {
  uint64_t bits;
  memcpy(&bits, &x, sizeof bits);
  return (bits >> 52 & 0x7ff) != 0x7ff;
}

static double @lesser(double a, double b) { return a < b ? a : b; }

static double @greater(double a, double b) { return a > b ? a : b; }
