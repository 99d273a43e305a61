/* The loops over particles. These are defined before it:
   D, the dimension;  K, the degree of the fields;  G, that of the cells' shape;
   SIMPLEX and AFFINE, each 0 or 1;  LOADS, the numbers that a particle carries. */
#include <math.h>

#define WIDTH (D == 2 ? 2 : 4)
#define COUNT(degree) ((degree + 1) * (degree + 1) * (D == 2 ? 1 : degree + 1))
#define SIDES (SIMPLEX ? D + 1 : 2 * D)
#define NODES (!SIMPLEX ? COUNT(K) : (K + 1) * (K + 2) * (D == 2 ? 3 : K + 3) / 6)
#define UNROLLED _Pragma("GCC unroll 8")
#define INLINE static inline __attribute__((always_inline))
#define WALL (-1)
#define MOST_HOPS 64
#define ROUNDING 1e-10

typedef double V __attribute__((vector_size(8 * WIDTH), aligned(8)));

/* See Cells in cells.py. */
typedef struct {
  const V *affine, *shape;
  const double *periods, *lines;
  const int *beyond, *nodes, *lattice;
} Cells;

INLINE V polynomial(const V *c, const int degree, const V s) {
  V whole = {0};
  UNROLLED for (int i = D == 2 ? 0 : degree; i >= 0; i--) {
    V plane = {0};
    UNROLLED for (int j = degree; j >= 0; j--) {
      const V *row = c + (i * (degree + 1) + j) * (degree + 1);
      V line = row[degree];
      UNROLLED for (int k = degree - 1; k >= 0; k--) line = line * s[D - 1] + row[k];
      plane = j == degree ? line : plane * s[D - 2] + line;
    }
    whole = D == 2 || i == degree ? plane : whole * s[0] + plane;
  }
  return whole;
}

INLINE V in_edges(const V *affine, const V move) {
  V s = move[0] * affine[1];
  UNROLLED for (int a = 1; a < D; a++) s += move[a] * affine[1 + a];
  return s;
}

/* How far a place is beyond one side of the reference cell. */
INLINE double gap(const V s, const int side) {
  if (side < D) return -s[side];
  return SIMPLEX ? s[0] + s[1] + (D == 2 ? 0 : s[D - 1]) - 1 : s[side - D] - 1;
}

INLINE double outside(const V s) {
  double most = gap(s, 0);
  UNROLLED for (int side = 1; side < SIDES; side++) most = gap(s, side) > most ? gap(s, side) : most;
  return most;
}

INLINE V place(const Cells *m, V *x, const long cell, const double tolerance) {
  const V *affine = m->affine + cell * (D + 1);
  if (m->periods)
    for (int a = 0; a < D - 1; a++)
      if (m->periods[a]) (*x)[a] -= m->periods[a] * rint(((*x)[a] - affine[0][a]) / m->periods[a]);
  V s = in_edges(affine, *x - affine[0]) + (SIMPLEX ? 1.0 / (D + 1) : 0.5);
  for (int i = 0; !AFFINE && i < 60 && outside(s) < 0.6; i++) {
    const V step = in_edges(affine, *x - polynomial(m->shape + cell * COUNT(G), G, s));
    s += step;
    if (fabs(step[0]) + fabs(step[1]) + (D == 2 ? 0 : fabs(step[D - 1])) < tolerance) break;
  }
  return s;
}

/* Back through the walls. One that was only put on a wall would stay there for good. */
static V reflected(V s) {
  for (int a = 0; a < D; a++) s[a] = fmin(fabs(s[a]), SIMPLEX ? 1 : fabs(2 - fabs(s[a])));
  const double excess = SIMPLEX ? gap(s, D) : 0;
  if (excess > 0) s *= fmax(0.1, 1 - excess) / (1 + excess);
  for (int a = 0; a < D; a++) s[a] = fmin(s[a], 1);
  return s;
}

/* Walk to the cell that holds x, or to the first on another rank, whose number is below WALL. */
INLINE int walked(const Cells *m, V *x, int cell, V *s, const int may_leave, const double tolerance) {
  for (int hop = 0;; hop++) {
    *s = place(m, x, cell, tolerance);
    if (outside(*s) <= ROUNDING) return cell;
    const int *beyond = m->beyond + (long)cell * SIDES;
    double most = ROUNDING;
    int next = WALL;
    UNROLLED for (int side = 0; side < SIDES; side++) {
      const int is_better = (gap(*s, side) > most) & (beyond[side] != WALL);
      most = is_better ? gap(*s, side) : most, next = is_better ? beyond[side] : next;
    }
    if (next == WALL || hop == MOST_HOPS || (next < WALL && !may_leave)) {
      *s = reflected(*s);
      *x = polynomial(m->shape + (long)cell * COUNT(G), G, *s);
      return cell;
    }
    if (next < WALL) return next;
    cell = next;
  }
}

/* A flow's polynomial on each cell. It returns the most cells crossed in a unit of time, and
   the greatest difference of that within one cell. */
void polynomials(const Cells *m, long count, const int *restrict unknowns, const double *restrict w,
                 const double *restrict powers, V *restrict out, double *restrict most) {
  for (long cell = 0; cell < count; cell++, unknowns += D * NODES, out += COUNT(K)) {
    V u[NODES];
    for (int n = 0; n < NODES; n++) {
      u[n] = (V){0};
      UNROLLED for (int a = 0; a < D; a++) u[n][a] = w[unknowns[a * NODES + n]];
    }
    for (int c = 0; c < COUNT(K); c++) {
      V sum = {0};
      for (int n = 0; n < NODES; n++) sum += powers[c * NODES + n] * u[n];
      out[c] = sum;
    }
    const V *affine = m->affine + cell * (D + 1);
    const V first = in_edges(affine, u[0]), last = in_edges(affine, u[SIMPLEX ? D : (1 << D) - 1]);
    for (int a = 0; a < D; a++) {
      if (fabs(first[a]) > most[0]) most[0] = fabs(first[a]);
      if (fabs(first[a] - last[a]) > most[1]) most[1] = fabs(first[a] - last[a]);
    }
  }
}

/* One stage of Runge and Kutta: u becomes the flow at x + lead u, and `end` gains share u.
   A particle that leaves the rank keeps its u, and is counted. */
long sample(const Cells *m, long count, const V *restrict x, const int *home, int *cells,
            const V *restrict flow, V *restrict u, V *restrict end, double lead, double share,
            long may_leave) {
  long leaving = 0;
  for (long p = 0; p < count; p++) {
    V s, there = x[p] + lead * u[p];
    const int cell = walked(m, &there, cells[p] < 0 ? home[p] : cells[p], &s, may_leave, 1e-4);
    if ((cells[p] = cell) < 0) {
      leaving++;
      continue;
    }
    u[p] = polynomial(flow + (long)cell * COUNT(K), K, s);
    end[p] += share * u[p];
  }
  return leaving;
}

/* Find each particle's cell. */
long settle(const Cells *m, long count, V *restrict x, const int *home, int *cells, long may_leave) {
  long leaving = 0;
  for (long p = 0; p < count; p++) {
    V s;
    cells[p] = walked(m, x + p, cells[p] < 0 ? home[p] : cells[p], &s, may_leave, 1e-7);
    leaving += cells[p] < 0;
  }
  return leaving;
}

/* The nodes round a place, and their shares of it. Those are linear between neighbouring nodes. */
#define CORNERS (SIMPLEX ? D + 1 : 1 << D)
INLINE void hats(const Cells *m, V s, int *nodes, double *shares) {
  int first = 0, strides[D];
  double parts[D];
  UNROLLED for (int a = D - 1, stride = 1; a >= 0; a--, stride *= K + 1) {
    if (SIMPLEX && a < D - 1) s[a] += s[a + 1];
    int line = 0;
    UNROLLED for (int i = 1; i < K; i++) line += s[a] >= m->lines[i];
    const double part = (s[a] - m->lines[line]) * m->lines[K + 1 + line];
    parts[a] = part < 0 ? 0 : part > 1 ? 1 : part, strides[a] = stride, first += line * stride;
  }
  if (SIMPLEX) { /* Kuhn's: step along the axes in the order of their parts */
    double before = 1;
    for (int c = 0; c <= D; c++) {
      int axis = 0;
      for (int a = 1; a < D; a++) axis = parts[a] > parts[axis] ? a : axis;
      const double part = c < D ? parts[axis] : 0;
      nodes[c] = m->lattice[first], shares[c] = before - part;
      before = part, first += c < D ? strides[axis] : 0, parts[axis] = -1;
    }
    return;
  }
  UNROLLED for (int c = 0; c < CORNERS; c++) {
    int at = first;
    shares[c] = 1;
    UNROLLED for (int a = 0; a < D; a++)
      at += (c >> a & 1) * strides[a], shares[c] *= c >> a & 1 ? parts[a] : 1 - parts[a];
    nodes[c] = m->lattice[at];
  }
}

/* Share each particle's loads among the nodes round it. */
void deposit(const Cells *m, long count, const V *restrict x, const int *restrict cells,
             const double *restrict loads, double *restrict out) {
  for (long p = 0; p < count; p++, loads += LOADS) {
    int nodes[CORNERS];
    double shares[CORNERS];
    V there = x[p];
    hats(m, place(m, &there, cells[p], 1e-9), nodes, shares);
    UNROLLED for (int c = 0; c < CORNERS; c++) {
      double *to = out + (long)m->nodes[(long)cells[p] * NODES + nodes[c]] * LOADS;
      UNROLLED for (int i = 0; i < LOADS; i++) to[i] += shares[c] * loads[i];
    }
  }
}
