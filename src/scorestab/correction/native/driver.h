{# A Jinja template, filled in by program.py. @ is the prefix of names, and ^ that in capitals. #}
/* A scorestab correction.
{% for sentence in when_to_call %}
   {{ sentence }}
{% endfor %}

{% if mesh %}
   The state is [channel, {{ mesh.centring }}] in C order.
   It was made for dt = {{ dt }}, and takes any mesh in {{ mesh.ndim }}D whose spacing is about {{ mesh.spacings }}.
{% else %}
   The state is [channel, *space] in C order{{ ", and each value is a pair: real, imaginary" if parts == 2 }}.
   It was made for {{ points | join(" x ") }} points, the spacing {{ spacing | join(" x ") }} and dt = {{ dt }}.
   It takes {{ "that spacing, on any multiple of %d points from %d on" % (patch, least) if any_extent else "that extent alone" }}.
{% endif %}
{% if restarts %}
   Restart a multi-level solver after every {{ restarts | join(" and ") }} calls, as in training.
{% endif %}
   Runs share nothing, so each may have its own thread. Only @start… and @restore allocate. */
#ifndef ^H
#define ^H

#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

enum {
  ^AXES = {{ points | length }},
  ^CHANNELS = {{ channels }},
  ^FIXED = {{ fixed }}, /* fields that do not evolve, in the order that `export` printed */
  ^INTERVAL = {{ interval }}, /* calls from one use of the network to the next */
  ^HALO = {{ halo }} /* cells that a block needs of its neighbours; -1 if it cannot work on blocks */
};

/* What @correct returns. The state is corrected even when it is out of range, in size or in
   shape. Once OUT_OF_RANGE or NOT_FINITE has been returned, the run never returns 0 again. */
enum { ^OUT_OF_RANGE = 1, ^NOT_FINITE = 2, ^BAD_ARGUMENT = 3 };

typedef struct {{ name }} {{ name }};

{% if mesh %}
enum {
  ^DIMENSIONS = {{ mesh.ndim }},
  ^MESSAGE = {{ mesh.message_bytes }} /* bytes that a message needs */
};

/* A mesh of {{ mesh.kinds | map(attribute="name") | unique | join(" or ") }} cells, all of one kind. Its arrays are in C order, and may be
   freed once the run has started. */
typedef struct {
  const double *points; /* [node_count, coordinates] */
  int node_count, coordinates; /* any beyond ^DIMENSIONS must be the same at all nodes */
  const int *cells; /* [cell_count, corners]: the nodes, in the order of VTK, FEniCSx or scikit-fem */
  int cell_count, corners;
  int first_node; /* the number of the first: 0 or 1 */
} @mesh;

/* Start a run from the initial condition u0, correct u in place at each step, and end the run.
   If NULL comes back, `message` says why. Otherwise it is empty, or has a line for each warning
   about the mesh, so print it either way. It has room for ^MESSAGE bytes, or is NULL. */
{{ name }} *@start(const double *u0, const @mesh *mesh, char *message);
int @correct({{ name }} *run, double *u);
void @free({{ name }} *run);

/* Start a run on arrays of another type or layout, or with fixed fields. `strides` are those of the
   channel and of the {{ mesh.centring }}, counted in values: {1, ^CHANNELS} is for [{{ mesh.centring }}, channel], and NULL
   for C order. `fixed` has the type and strides of u0, with the fields in place of its channels, or
   is NULL if there are none. `flags` is 0 or ^FLOAT. */
enum {
  ^FLOAT = 1, /* the array holds floats, and goes to @correct_float */
  ^BLOCK = 2 /* for grids alone */
};
{{ name }} *@start_fixed(const void *u0, const void *fixed, const @mesh *mesh, const int *strides, int flags,
    char *message);
int @correct_float({{ name }} *run, float *u);

/* For a restart, on a machine of the same kind. @save writes @saved_size bytes, which leave the
   mesh out. @restore returns NULL for bytes that this corrector did not save on that mesh. */
size_t @saved_size(const {{ name }} *run);
int @save(const {{ name }} *run, void *bytes);
{{ name }} *@restore(const void *bytes, size_t size, const @mesh *mesh, char *message);
{% else %}
/* Start a run from the initial condition u0, correct u in place at each step, and end the run.
   `points` may be NULL, for the trained grid. NULL comes back for an extent that it does not take,
   for a state that is not finite{{ " or not positive" if positive }}, and if there is no memory. */
{{ name }} *@start(const double *u0, const int *points);
int @correct({{ name }} *run, double *u);
void @free({{ name }} *run);

/* Start a run on arrays of another type or layout. `strides` are those of the channel and of each
   axis, counted in values: they give Fortran's order, or skip ghost cells. NULL means C order.
   `flags` is a sum of these: */
enum {
  ^FLOAT = 1, /* the array holds floats, and goes to @correct_float */
  ^BLOCK = 2 /* one block of a larger domain, with ^HALO cells on each side that has a neighbour */
};
{{ name }} *@start_array(const void *u0, const int *points, const int *strides, int flags);
/* The same, and the only way to start if there are fixed fields. `fixed` has the type and strides of
   u0, with the fields in place of its channels. */
{{ name }} *@start_fixed(const void *u0, const void *fixed, const int *points, const int *strides, int flags);
int @correct_float({{ name }} *run, float *u);

/* For a block: fill its halo, call @correct, fill its halo again, and then call this. */
int @exchanged({{ name }} *run, const void *u);

/* For a restart, on a machine of the same kind. @save writes @saved_size bytes. @restore returns
   NULL for bytes that this corrector did not save. */
size_t @saved_size(const {{ name }} *run);
int @save(const {{ name }} *run, void *bytes);
{{ name }} *@restore(const void *bytes, size_t size);
{% endif %}

#ifdef __cplusplus
}
#endif
#endif
