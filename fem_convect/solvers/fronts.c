/* The inner loops of frontal.py, over the fronts of one tier. Matrices are stored by rows. */

#include <math.h>
#include <string.h>

typedef struct {
  long count, width, pivots, is_symmetric;
  /* For each front: its pivots and its other unknowns, the two counts, and where its factors are. */
  const long *members, *sizes, *offsets;
  /* Front f sums children[starts[f]] and onward. A place of `width` is none. */
  const long *starts, *children, *places;
  float *factors;
} Tier;

typedef struct {
  void (*dgetrf)(int *, int *, double *, int *, int *, int *);
  void (*dgetri)(int *, double *, int *, int *, double *, int *, int *);
  void (*dgemm)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                double *, double *, int *, size_t, size_t);
} Lapack;

static void sum_children(const Tier *t, long f, long span, const double *below, double *front) {
  const long e = t->sizes[2 * f], n = e + t->sizes[2 * f + 1];
  memset(front, 0, n * n * sizeof *front);
  for (long c = t->starts[f]; c < t->starts[f + 1]; c++) {
    long from[span + 1], to[span + 1], used = 0;
    for (long i = 0; i < span; i++) {
      const long place = t->places[c * span + i];
      from[used] = i, to[used] = place < t->pivots ? place : place - t->pivots + e;
      used += place < t->width;
    }
    for (long i = 0; i < used; i++) {
      const double *row = below + (t->children[c] * span + from[i]) * span;
      for (long j = 0; j < used; j++) front[to[i] * n + to[j]] += row[from[j]];
    }
  }
}

static float rounded(const double *from, float *to, long count) {
  float sum = 0;
  for (long i = 0; i < count; i++) sum += fabsf(to[i] = from[i]);
  return sum;
}

/* With a front [P B; C D], keep [P⁻¹, −P⁻¹B] and then (−CP⁻¹)ᵀ, and leave D − CP⁻¹B.
   `work` holds two of the widest fronts. It returns 0 unless one is singular or not finite. */
int factorise(const Tier *t, const Lapack *lapack, long span, const double *below, double *left,
              double *work) {
  const long rest = t->width - t->pivots;
  double *front = work, *solved = work + t->width * t->width, one = 1, minus = -1, zero = 0;
  for (long f = 0; f < t->count; f++) {
    int e = t->sizes[2 * f], r = t->sizes[2 * f + 1], n = e + r, room = n * n, status = 0;
    int order[e + 1];
    float *factors = t->factors + t->offsets[f], sum = 0;
    sum_children(t, f, span, below, front);
    double *b = front + e, *c = front + e * n, *d = c + e;
    if (e) lapack->dgetrf(&e, &e, front, &n, order, &status);
    if (status) return status;
    if (e) lapack->dgetri(&e, front, &n, order, solved, &room, &status);
    if (e && r) {
      lapack->dgemm("N", "N", &r, &e, &e, &minus, b, &n, front, &n, &zero, solved, &r, 1, 1);
      lapack->dgemm("N", "N", &r, &r, &e, &one, solved, &r, c, &n, &one, d, &n, 1, 1);
    }
    for (long i = 0; i < e; i++)
      sum += rounded(front + i * n, factors + i * n, e)
             + rounded(solved + i * r, factors + i * n + e, r);
    if (e && r && !t->is_symmetric) {
      lapack->dgemm("T", "T", &r, &e, &e, &minus, c, &n, front, &n, &zero, solved, &r, 1, 1);
      sum += rounded(solved, factors + e * n, e * r);
    }
    if (!isfinite(sum)) return -1;
    for (long i = 0; i < r; i++) memcpy(left + (f * rest + i) * rest, d + i * n, r * sizeof *d);
  }
  return 0;
}

void forward(const Tier *t, float *x) {
  for (long f = 0; f < t->count; f++) {
    const long e = t->sizes[2 * f], r = t->sizes[2 * f + 1], *members = t->members + f * t->width;
    const long stride = t->is_symmetric ? e + r : r;
    const float *rows = t->factors + t->offsets[f] + (t->is_symmetric ? e : e * (e + r));
    float passed[r + 1];
    memset(passed, 0, sizeof passed);
    for (long i = 0; i < e; i++) {
      const float value = x[members[i]];
      for (long j = 0; j < r; j++) passed[j] += value * rows[i * stride + j];
    }
    for (long j = 0; j < r; j++) x[members[t->pivots + j]] += passed[j];
  }
}

void backward(const Tier *t, float *x) {
  for (long f = t->count - 1; f >= 0; f--) {
    const long e = t->sizes[2 * f], n = e + t->sizes[2 * f + 1];
    const long *members = t->members + f * t->width;
    const float *rows = t->factors + t->offsets[f];
    float known[n + 1];
    for (long j = 0; j < n; j++) known[j] = x[members[j < e ? j : j - e + t->pivots]];
    for (long i = 0; i < e; i++) {
      float sum = 0;
      for (long j = 0; j < n; j++) sum += rows[i * n + j] * known[j];
      x[members[i]] = sum;
    }
  }
}
