/* A dam break between walls, on any number of ranks: mpiexec -n 4 ./basin OUT

   The solver is the one that the corrector `shallow_water` was trained with: MUSCL-Hancock with the
   MC limiter and HLLC, one axis at a time. Each rank has one block, with a halo towards each of its
   neighbours. Its edges act as walls, which spoils only the halo. */
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>

#include "water.h"

enum { NX = 96, NY = 64, STEPS = 8, LONGEST = NX + 2 * WATER_HALO };
static const double DX = 1.0 / 64, DT = 3.0 / 64, CFL = 0.9;

typedef struct { double h, along, across; } cell; /* the depth and two discharges, or velocities */

static MPI_Comm ranks;
static int size[2], first[2], owned[2], before[2], neighbours[2][2];
static double *u; /* [channel, x, y] */

static double *at(int channel, int x, int y) { return u + (channel * size[0] + x) * size[1] + y; }

static MPI_Datatype slab(int axis, int start) {
  int sizes[] = {3, size[0], size[1]}, part[] = {3, size[0], size[1]}, starts[] = {0, 0, 0};
  MPI_Datatype type;
  part[1 + axis] = WATER_HALO;
  starts[1 + axis] = start;
  MPI_Type_create_subarray(3, sizes, part, starts, MPI_ORDER_C, MPI_DOUBLE, &type);
  MPI_Type_commit(&type);
  return type;
}

static void fill_halo(void) {
  for (int axis = 0; axis < 2; axis++)
    for (int up = 0; up < 2; up++) {
      MPI_Datatype out = slab(axis, before[axis] + up * (owned[axis] - WATER_HALO));
      MPI_Datatype in = slab(axis, up ? 0 : size[axis] - WATER_HALO);
      MPI_Sendrecv(u, 1, out, neighbours[axis][up], 0, u, 1, in, neighbours[axis][!up], 0, ranks,
                   MPI_STATUS_IGNORE);
      MPI_Type_free(&out);
      MPI_Type_free(&in);
    }
}

static double half_slope(double left, double middle, double right) {
  const double a = middle - left, b = right - middle;
  return a * b <= 0 ? 0 : copysign(fmin(fabs(a + b) / 4, fmin(fabs(a), fabs(b))), a);
}

static cell flux(cell q) {
  return (cell){q.along, q.along * q.along / q.h + q.h * q.h / 2, q.along * q.across / q.h};
}

static cell plus(cell a, double factor, cell b) {
  return (cell){a.h + factor * b.h, a.along + factor * b.along, a.across + factor * b.across};
}

static cell conserved(cell w) { return (cell){w.h, w.h * w.along, w.h * w.across}; }

static cell hllc(cell l, cell r) {
  const double vl = l.along / l.h, vr = r.along / r.h;
  const double slow = fmin(vl - sqrt(l.h), vr - sqrt(r.h)), ml = l.h * (slow - vl);
  const double fast = fmax(vl + sqrt(l.h), vr + sqrt(r.h)), mr = r.h * (fast - vr);
  const double contact = ((r.h * r.h - l.h * l.h) / 2 + ml * vl - mr * vr) / (ml - mr);
  const double pressure = l.h * l.h / 2 + ml * (contact - vl);
  const double wave = contact >= 0 ? fmin(slow, 0) : fmax(fast, 0), gap = wave - contact;
  const cell q = contact >= 0 ? l : r, f = flux(q), push = {0, wave * pressure / gap, 0};
  return wave == 0 ? f : plus(push, -contact / gap, plus(f, -wave, q));
}

static void sweep(int axis, double ratio) {
  const int n = size[axis];
  for (int line = 0; line < size[!axis]; line++) {
    cell w[LONGEST + 4], lower[LONGEST + 4], upper[LONGEST + 4], faces[LONGEST + 1];
    for (int i = -2; i < n + 2; i++) {
      const int mirror = i < 0 ? -1 - i : i < n ? i : 2 * n - 1 - i;
      const int x = axis ? line : mirror, y = axis ? mirror : line;
      const double h = *at(0, x, y), sign = mirror == i ? 1 : -1;
      w[i + 2] = (cell){h, sign * *at(1 + axis, x, y) / h, *at(2 - axis, x, y) / h};
    }
    for (int i = 1; i < n + 3; i++) {
      const cell half = {half_slope(w[i - 1].h, w[i].h, w[i + 1].h),
                         half_slope(w[i - 1].along, w[i].along, w[i + 1].along),
                         half_slope(w[i - 1].across, w[i].across, w[i + 1].across)};
      const cell low = conserved(plus(w[i], -1, half)), high = conserved(plus(w[i], 1, half));
      const cell drift = plus(flux(low), -1, flux(high));
      lower[i] = plus(low, ratio / 2, drift);
      upper[i] = plus(high, ratio / 2, drift);
    }
    for (int i = 0; i <= n; i++) faces[i] = hllc(upper[i + 1], lower[i + 2]);
    for (int i = 0; i < n; i++) {
      const int x = axis ? line : i, y = axis ? i : line;
      const cell change = plus(faces[i], -1, faces[i + 1]);
      *at(0, x, y) += ratio * change.h;
      *at(1 + axis, x, y) += ratio * change.along;
      *at(2 - axis, x, y) += ratio * change.across;
    }
  }
}

/* To DT, in as many equal steps as the fastest wave needs. */
static void solve(void) {
  double left = DT;
  for (int count = 0; left > 0; count++) {
    double ours = 0, fastest;
    for (int x = 0; x < size[0]; x++)
      for (int y = 0; y < size[1]; y++) {
        const double h = *at(0, x, y), discharge = fmax(fabs(*at(1, x, y)), fabs(*at(2, x, y)));
        ours = fmax(ours, discharge / h + sqrt(h));
      }
    MPI_Allreduce(&ours, &fastest, 1, MPI_DOUBLE, MPI_MAX, ranks);
    const double dt = left / ceil(left * fastest / DX / CFL);
    sweep(count % 2, dt / DX);
    sweep(!(count % 2), dt / DX);
    fill_halo();
    left -= dt;
  }
}

static void require(int condition, const char *otherwise) {
  if (condition) return;
  fprintf(stderr, "%s\n", otherwise);
  MPI_Abort(MPI_COMM_WORLD, 1);
}

int main(int argc, char **argv) {
  static double mine[3][NX][NY], whole[3][NX][NY];
  int count, rank, blocks[] = {0, 0}, periodic[] = {0, 0}, place[2], points[] = {NX, NY};
  MPI_Init(&argc, &argv);
  require(argc == 2, "Give the name of a file to write.");
  MPI_Comm_size(MPI_COMM_WORLD, &count);
  MPI_Dims_create(count, 2, blocks);
  MPI_Cart_create(MPI_COMM_WORLD, 2, blocks, periodic, 0, &ranks);
  MPI_Comm_rank(ranks, &rank);
  MPI_Cart_coords(ranks, rank, 2, place);
  for (int axis = 0; axis < 2; axis++) {
    MPI_Cart_shift(ranks, axis, 1, &neighbours[axis][0], &neighbours[axis][1]);
    first[axis] = points[axis] * place[axis] / blocks[axis];
    owned[axis] = points[axis] * (place[axis] + 1) / blocks[axis] - first[axis];
    before[axis] = WATER_HALO * (place[axis] > 0);
    size[axis] = before[axis] + owned[axis] + WATER_HALO * (place[axis] + 1 < blocks[axis]);
    require(owned[axis] >= WATER_HALO, "With so many ranks, a block is narrower than its halo.");
  }
  u = calloc(3 * size[0] * size[1], sizeof *u);
  for (int x = 0; x < size[0]; x++)
    for (int y = 0; y < size[1]; y++) {
      const double r = hypot(first[0] - before[0] + x - 40.0, first[1] - before[1] + y - 27.0);
      *at(0, x, y) = r < 14.5 ? 0.7 : 0.3;
    }

  water *run = water_start_array(u, size, NULL, WATER_BLOCK);
  require(run != NULL, "The correction could not start.");
  for (int step = 0; step < STEPS; step++) {
    solve();
    require(water_correct(run, u) == 0, "The state left the corrector's range.");
    fill_halo();
    water_exchanged(run, u);
  }
  water_free(run);

  for (int c = 0; c < 3; c++)
    for (int x = 0; x < owned[0]; x++)
      for (int y = 0; y < owned[1]; y++)
        mine[c][first[0] + x][first[1] + y] = *at(c, before[0] + x, before[1] + y);
  MPI_Reduce(mine, whole, 3 * NX * NY, MPI_DOUBLE, MPI_SUM, 0, ranks);
  if (rank == 0) {
    FILE *file = fopen(argv[1], "wb");
    require(file && fwrite(whole, sizeof whole, 1, file) == 1 && !fclose(file), "Cannot write.");
    printf("%d rank(s) wrote %s: doubles, [3][%d][%d].\n", count, argv[1], NX, NY);
  }
  free(u);
  return MPI_Finalize();
}
