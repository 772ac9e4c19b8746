{# A Jinja template, filled in by program.py. @ is the prefix of names, and ^ that in capitals.
   The traced functions @group…, @measure, @least and @sizes come before this text, and for a
   mesh so does its set-up, in meshes/. A mesh's values are like a grid with one axis. #}
{% set n = "run->layout->n" if mesh else "run->n" %}
{% set arrays = ", ^ARRAYS(run->layout)" if mesh else "" %}
{% set steady = ("run->initial, run->shares" if shares else "run->initial") + arrays %}
{% set domain = "@layout *layout" if mesh else "const int *points" %}
/* The driver. It counts the steps, owns the memory, and calls the generated functions above. */
typedef {{ real }} @real;
enum {
  @PARTS = {{ parts }}, /* real numbers in each value */
  @GUARDED = {{ peaks | length }}, /* quantities whose range is checked */
  @SHAPED = {{ shaped }}, /* fields whose roughness is checked */
  @STATES = 6, /* arrays of a state's size in each run */
  @LINE = 64 /* bytes of a cache line, on which each array begins */
};
{% if not mesh %}
static const int @trained[] = { {{- points | join(", ") -}} };
{% endif %}

/* The first bytes of a saved run, which `initial` and `previous` follow. Saved runs and the
   Fortran module depend on this layout. */
typedef struct {
  uint64_t corrector;
  int64_t steps;
  int32_t points[^AXES], strides[1 + ^AXES], flags, status;
} @head;

struct {{ name }} {
  @head head;
  ptrdiff_t n[^AXES], cells, values;
  int in_order; /* whether the caller's array is in C order, with no gaps */
  const void *const *constants;
{% if mesh %}
  @layout *layout;
{% endif %}
  @real *initial; /* the initial condition, and then the fixed fields */
  @real *previous; /* the state just after the network's last use */
  @real *u, *next, *next_previous; /* the input and the outputs of a group of stabilizers */
  @real *raw; /* the state as it came, with the caller's values in any obstacles */
{% if shares %}
  float shares[{{ shares }}]; /* where each varied number lies in its range */
{% endif %}
  char *work[@SLOTS];
};

static void @swap(@real **a, @real **b) {
  @real *old = *a;
  *a = *b;
  *b = old;
}

/* Copy that many channels from the caller's array `in` to the run's `dense` one or, if `out` is
   not NULL, from `dense` to `out`. The caller's array has the run's strides and type. */
static void @copy_some(const struct {{ name }} *run, int channels, @real *dense, const void *in, void *out) {
  const int32_t *strides = run->head.strides;
  const ptrdiff_t last = run->n[^AXES - 1], step = (ptrdiff_t)strides[^AXES] * @PARTS;
  const int floats = run->head.flags & ^FLOAT;
  if (run->in_order && (floats ? sizeof(float) : sizeof(double)) == sizeof(@real)) {
    memcpy(out ? out : (void *)dense, out ? (const void *)dense : in, channels * run->cells * @PARTS * sizeof(@real));
    return;
  }
  for (ptrdiff_t row = 0; row < channels * run->cells / last; row++) {
    ptrdiff_t first = 0, rest = row;
    for (int axis = ^AXES - 2; axis >= 0; axis--) {
      first += rest % run->n[axis] * strides[1 + axis];
      rest /= run->n[axis];
    }
    first = (first + rest * strides[0]) * @PARTS;
    for (ptrdiff_t i = 0; i < last * @PARTS; i++, dense++) {
      const ptrdiff_t at = first + i / @PARTS * step + i % @PARTS;
      if (!out) *dense = floats ? (@real)((const float *)in)[at] : (@real)((const double *)in)[at];
      else if (floats) ((float *)out)[at] = (float)*dense;
      else ((double *)out)[at] = (double)*dense;
    }
  }
}

static void @copy(const struct {{ name }} *run, @real *dense, const void *in, void *out) {
  @copy_some(run, ^CHANNELS, dense, in, out);
}

/* Fill the obstacles in u with the values of `inside` or, if that is NULL, with harmless ones. */
static void @fill(const struct {{ name }} *run, @real *u, const @real *inside) {
{% if mask >= 0 %}
  static const @real fillers[] = { {{- fillers | join(", ") -}} };
  const @real *fluid = run->initial + run->values + {{ mask }} * run->cells;
  for (int channel = 0; channel < ^CHANNELS; channel++)
    for (ptrdiff_t i = 0, at = channel * run->cells; i < run->cells; i++, at++)
      if (fluid[i] == 0) u[at] = inside ? inside[at] : fillers[channel];
{% else %}
  (void)run, (void)u, (void)inside;
{% endif %}
}

/* Whether all values are finite. It tests their bits, and so works under -ffast-math too: adding 1
   to the exponent carries into the top bit for NaN and Inf alone. */
static int @is_finite(const @real *u, ptrdiff_t count) {
  typedef {{ "uint64_t" if real == "double" else "uint32_t" }} word;
  const word exponent = {{ "UINT64_C(0x7ff0000000000000)" if real == "double" else "0x7f800000u" }}, one = exponent & (0 - exponent);
  word carries = 0;
  for (ptrdiff_t i = 0; i < count; i++) {
    word bits;
    memcpy(&bits, u + i, sizeof bits);
    carries |= (bits & exponent) + one;
  }
  return !(carries >> (8 * sizeof carries - 1));
}

/* The guard: set the status if u is too large or too rough. One block of a domain is judged by its
   peaks alone, since its mean square and its shape say nothing of the whole domain's. */
static void @check_range(struct {{ name }} *run, const @real *u) {
  static const double peaks[] = { {{- peaks | join(", ") -}} };
  static const double squares_a_cell[] = { {{- squares_a_cell | join(", ") -}} };
  @real measures[2 * @GUARDED + @SHAPED];
  @measure({{ n }}, run->work, run->constants, u{{ arrays }}, measures);
  for (int i = 0; i < @GUARDED; i++) {
    const int too_much_energy = !(measures[2 * i + 1] <= squares_a_cell[i] * (double)run->cells);
    if (!run->head.status && (!(measures[2 * i] <= peaks[i]) || (too_much_energy && !(run->head.flags & ^BLOCK))))
      run->head.status = ^OUT_OF_RANGE;
  }
  for (int i = 2 * @GUARDED; i < 2 * @GUARDED + @SHAPED; i++)
    if (!run->head.status && measures[i] > 1 && !(run->head.flags & ^BLOCK)) run->head.status = ^OUT_OF_RANGE;
}

/* A run and all of its arrays, in one allocation. NULL for flags or an extent that will not do. */
static struct {{ name }} *@allocate(const @head *head, {{ domain + ", " if mesh }}const void *const *constants) {
  ptrdiff_t n[^AXES], bytes[@SLOTS + @STATES], cells = 1, total = sizeof(struct {{ name }}) + @LINE, stride = 1;
  int in_order = 1;
  if (head->flags & ~(^FLOAT | (^HALO < 0 ? 0 : ^BLOCK))) return NULL;
  for (int axis = ^AXES - 1; axis >= 0; axis--) {
    n[axis] = head->points[axis];
{% if mesh %}
    if (n[axis] != layout->n[^DIMENSIONS]) return NULL;
{% else %}
    if ({{ "n[axis] < %d || n[axis] %% %d" % (least, patch) if any_extent else "n[axis] != @trained[axis]" }} || n[axis] > {{ most_points }} / cells) return NULL;
{% endif %}
    in_order &= head->strides[1 + axis] == stride;
    stride *= n[axis];
    cells = stride;
  }
  @sizes({{ "layout->n" if mesh else "n" }}, bytes);
  for (int i = 0; i < @SLOTS + @STATES; i++) {
    const int channels = i == @SLOTS ? ^CHANNELS + ^FIXED : ^CHANNELS; /* `initial` comes first */
    if (i >= @SLOTS) bytes[i] = cells * channels * @PARTS * sizeof(@real);
    bytes[i] = (bytes[i] + @LINE) / @LINE * @LINE;
    total += bytes[i];
  }
  struct {{ name }} *run = calloc(1, total);
  if (!run) return NULL;
  run->head = *head;
  memcpy(run->n, n, sizeof n);
  run->cells = cells;
  run->values = cells * ^CHANNELS * @PARTS;
  run->in_order = in_order && ((^CHANNELS == 1 && ^FIXED < 2) || head->strides[0] == cells);
  run->constants = constants;
{% if mesh %}
  run->layout = layout;
{% endif %}
  @real **states[] = {&run->initial, &run->previous, &run->u, &run->next, &run->next_previous, &run->raw};
  char *next = (char *)(run + 1) + @LINE - (uintptr_t)(run + 1) % @LINE;
  for (int i = 0; i < @SLOTS + @STATES; next += bytes[i++]) {
    if (i < @SLOTS) run->work[i] = next;
    else *states[i - @SLOTS] = (@real *)(void *)next;
  }
  return run;
}

/* Compute all that depends on the initial condition alone, such as its invariants. */
static void @prepare(struct {{ name }} *run) {
{% for group in groups %}
  @group{{ loop.index0 }}_once({{ n }}, run->work, run->constants, {{ steady }});
{% endfor %}
}

/* A new run, at step 0. The arguments are those of @start_fixed. */
static struct {{ name }} *@begin(const void *u0, const void *fixed, {{ domain }}, const int *strides,
    int flags, const void *const *constants) {
  @head head;
  int64_t stride = 1;
  memset(&head, 0, sizeof head);
  head.corrector = UINT64_C({{ stamp }}){{ " + layout->checksum" if mesh }};
  head.flags = flags;
  for (int axis = ^AXES - 1; axis >= 0; axis--) {
    head.points[axis] = {{ "(int32_t)layout->n[^DIMENSIONS]" if mesh else "(points ? points : @trained)[axis]" }};
    head.strides[1 + axis] = strides ? strides[1 + axis] : (int32_t)stride;
    if (head.points[axis] < 1 || (stride *= head.points[axis]) > {{ most_points }}) return NULL;
  }
  head.strides[0] = strides ? strides[0] : (int32_t)stride;
  struct {{ name }} *run = u0 && (fixed || ^FIXED == 0) ? @allocate(&head, {{ "layout, " if mesh }}constants) : NULL;
  if (!run) return NULL;
  @copy(run, run->initial, u0, NULL);
{% if fixed %}
  @real *fields = run->initial + run->values;
  @copy_some(run, ^FIXED, fields, fixed, NULL);
{% if mask >= 0 %}
  /* A field may hold anything in an obstacle, even NaN. */
  for (ptrdiff_t i = 0; i < ^FIXED * run->cells; i++)
    if (fields[{{ mask }} * run->cells + i % run->cells] == 0) fields[i] = 0;
{% endif %}
{% endif %}
  @fill(run, run->initial, NULL);
  memcpy(run->previous, run->initial, run->values * sizeof(@real));
  @prepare(run);
  @check_range(run, run->initial);
  return run;
}

/* Count one step, apply the stabilizers that are due to u, and return the status. */
static int @advance(struct {{ name }} *run, void *u, int floats) {
  if (!run || !u || (run->head.flags & ^FLOAT) != floats) return ^BAD_ARGUMENT;
  const int64_t steps = ++run->head.steps;
{% if mask < 0 %}
  /* If none is due, u is only checked. */
  if ({% for every in groups | map(attribute="every") | unique %}steps % {{ every }}{{ " && " if not loop.last }}{% endfor %}) {
    if (!run->in_order || (floats ? sizeof(float) : sizeof(double)) != sizeof(@real)) {
      @copy(run, run->u, u, NULL);
      u = run->u;
    }
    if (!@is_finite(u, run->values)) run->head.status = ^NOT_FINITE;
    return run->head.status;
  }
  @copy(run, run->u, u, NULL);
{% else %}
  @copy(run, run->raw, u, NULL);
  memcpy(run->u, run->raw, run->values * sizeof(@real));
  @fill(run, run->u, NULL);
{% endif %}
{% for group in groups %}
  if (steps % {{ group.every }} == 0) {
{% if group.has_network %}
    @group{{ loop.index0 }}({{ n }}, run->work, run->constants, run->u, run->previous, {{ steady }}, run->next,
        run->next_previous);
    @swap(&run->previous, &run->next_previous);
{% else %}
    @group{{ loop.index0 }}({{ n }}, run->work, run->constants, run->u, run->previous, {{ steady }}, run->next);
{% endif %}
    @swap(&run->u, &run->next);
  }
{% endfor %}
  if (!@is_finite(run->u, run->values)) run->head.status = ^NOT_FINITE;
  if (steps % ^INTERVAL == 0) @check_range(run, run->u);
  @fill(run, run->u, run->raw);
  @copy(run, run->u, NULL, u);
  return run->head.status;
}

void @free(struct {{ name }} *run) {
{% if mesh and exported %}
  if (run) @free_layout(run->layout);
{% endif %}
  free(run);
}

{% if exported %}
/* Whether a run's initial condition and fixed fields are finite{{ ", and positive where they must be" if positive }}. */
static int @is_admissible(struct {{ name }} *run) {
  @real least = 1;
{% if positive %}
  @least({{ n }}, run->work, run->constants, run->initial, &least);
{% endif %}
  return @is_finite(run->initial, run->values + ^FIXED * run->cells) && least > 0;
}

{% if mesh %}
/* Give up a start or a restart, and say why. */
static struct {{ name }} *@refusal(struct {{ name }} *run, @layout *layout, char *message, const char *cause) {
  free(run);
  @free_layout(layout);
  @tell(message, cause);
  return NULL;
}

struct {{ name }} *@start_fixed(const void *u0, const void *fixed, const @mesh *mesh, const int *strides,
    int flags, char *message) {
  if (!u0) return @refusal(NULL, NULL, message, "The initial condition is missing.");
  if (^FIXED > 0 && !fixed) return @refusal(NULL, NULL, message, "This corrector needs its fixed fields.");
  if (flags & ~^FLOAT) return @refusal(NULL, NULL, message, "On a mesh, the only flag is ^FLOAT.");
  @layout *layout = @new_layout(mesh, message);
  if (!layout) return NULL;
  struct {{ name }} *run = @begin(u0, fixed, layout, strides, flags, @constants);
  if (!run) return @refusal(run, layout, message, "There is no memory for the correction.");
  if (@is_admissible(run)) return run;
  return @refusal(run, layout, message, "The initial condition{{ " or a fixed field" if fixed }} is not finite{{ ", or not positive" if positive }}.");
}

struct {{ name }} *@start(const double *u0, const @mesh *mesh, char *message) {
  return @start_fixed(u0, NULL, mesh, NULL, 0, message);
}
{% else %}
struct {{ name }} *@start_fixed(const void *u0, const void *fixed, const int *points, const int *strides,
    int flags) {
  struct {{ name }} *run = @begin(u0, fixed, points, strides, flags, @constants);
  if (run && @is_admissible(run)) return run;
  free(run);
  return NULL;
}

struct {{ name }} *@start_array(const void *u0, const int *points, const int *strides, int flags) {
  return @start_fixed(u0, NULL, points, strides, flags);
}

struct {{ name }} *@start(const double *u0, const int *points) { return @start_array(u0, points, NULL, 0); }

int @exchanged(struct {{ name }} *run, const void *u) {
  if (!run || !u) return ^BAD_ARGUMENT;
  if (run->head.steps % ^INTERVAL == 0) @copy(run, run->previous, u, NULL);
  @fill(run, run->previous, NULL);
  return run->head.status;
}
{% endif %}

int @correct(struct {{ name }} *run, double *u) { return @advance(run, u, 0); }

int @correct_float(struct {{ name }} *run, float *u) { return @advance(run, u, ^FLOAT); }

size_t @saved_size(const struct {{ name }} *run) {
  return run ? sizeof(@head) + (2 * run->values + ^FIXED * run->cells) * sizeof(@real) : 0;
}

int @save(const struct {{ name }} *run, void *bytes) {
  if (!run || !bytes) return ^BAD_ARGUMENT;
  const size_t state = run->values * sizeof(@real), first = state + ^FIXED * run->cells * sizeof(@real);
  memcpy(bytes, &run->head, sizeof(@head));
  memcpy((char *)bytes + sizeof(@head), run->initial, first);
  memcpy((char *)bytes + sizeof(@head) + first, run->previous, state);
  return 0;
}

/* Give a new run the states that follow the head of saved bytes. */
static struct {{ name }} *@restored(struct {{ name }} *run, const void *bytes) {
  const size_t state = run->values * sizeof(@real), first = state + ^FIXED * run->cells * sizeof(@real);
  memcpy(run->initial, (const char *)bytes + sizeof(@head), first);
  memcpy(run->previous, (const char *)bytes + sizeof(@head) + first, state);
  @prepare(run);
  return run;
}

{% if mesh %}
struct {{ name }} *@restore(const void *bytes, size_t size, const @mesh *mesh, char *message) {
  static const char foreign[] = "These bytes were not saved by this corrector on this mesh.";
  @head head;
  if (!bytes || size < sizeof head) return @refusal(NULL, NULL, message, foreign);
  memcpy(&head, bytes, sizeof head);
  @layout *layout = @new_layout(mesh, message);
  if (!layout) return NULL;
  const int matches = head.corrector == UINT64_C({{ stamp }}) + layout->checksum && head.steps >= 0;
  if (!matches) return @refusal(NULL, layout, message, foreign);
  struct {{ name }} *run = @allocate(&head, layout, @constants);
  if (!run) return @refusal(run, layout, message, "There is no memory for the correction.");
  return size == @saved_size(run) ? @restored(run, bytes) : @refusal(run, layout, message, foreign);
}
{% else %}
struct {{ name }} *@restore(const void *bytes, size_t size) {
  @head head;
  if (!bytes || size < sizeof head) return NULL;
  memcpy(&head, bytes, sizeof head);
{% for earlier in earlier_stamps %}
  if (head.corrector == UINT64_C({{ earlier }})) head.corrector = UINT64_C({{ stamp }}); /* as an earlier release knew it */
{% endfor %}
  const int matches = head.corrector == UINT64_C({{ stamp }}) && head.steps >= 0;
  struct {{ name }} *run = matches ? @allocate(&head, @constants) : NULL;
  if (run && size == @saved_size(run)) return @restored(run, bytes);
  free(run);
  return NULL;
}
{% endif %}
{% else %}
/* The entry points for Python, whose arrays are in C order and of the run's own type. */
enum { @FLAGS = sizeof(@real) == sizeof(float) ? ^FLOAT : 0 };

/* A run that has taken `steps` steps. The fixed fields follow the channels of u0. */
struct {{ name }} *@resume(const @real *u0, const @real *previous, int64_t steps, {{ domain }},
    const void *const *constants) {
  ptrdiff_t values = ^CHANNELS * @PARTS;
  for (int axis = 0; axis < ^AXES; axis++) values *= {{ "layout->n[^DIMENSIONS]" if mesh else "points[axis]" }};
  struct {{ name }} *run = @begin(u0, u0 + values, {{ "layout" if mesh else "points" }}, NULL, @FLAGS, constants);
  if (run) @copy(run, run->previous, previous, NULL);
  if (run) run->head.steps = steps;
  return run;
}

int @status(const struct {{ name }} *run) { return run->head.status; }

void @previous(const struct {{ name }} *run, @real *out) { @copy(run, run->previous, NULL, out); }

/* Correct a batch, whose states lie one after another. The list of runs ends with NULL. */
int @correct_all(struct {{ name }} **runs, @real *u) {
  int status = 0;
  for (; *runs; u += (*runs++)->values) status |= @advance(*runs, u, @FLAGS);
  return status;
}
{% endif %}
