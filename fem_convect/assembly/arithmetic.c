/* What compiled forms take for granted of the C compiler, tried on values that are known exactly.
   The operands are volatile, so that the compiler cannot work the answers out beforehand. */
#include <math.h>
#include <stddef.h>
#include <string.h>

typedef double V __attribute__((vector_size(32)));

static volatile double zero = 0, three = 3, five = 5, ten = 10, smallest_normal = 0x1p-1022;

static unsigned long long bits(double value) {
  unsigned long long result;
  memcpy(&result, &value, sizeof result);
  return result;
}

static int is_near(double value, double exact) { return fabs(value - exact) < 1e-15 * exact; }

/* The first thing that the compiler gets wrong, or an empty string. */
const char *fault(void);
const char *fault(void) {
  struct shared_with_dolfinx { char first; double second; enum { ONLY } third; } layout;
  const double x = three / ten, not_a_number = zero / zero, infinity = three / zero;
  const V rounded = ((V){x, 2 * x, 4 * x, -9 * x} + 0x1.8p52) - 0x1.8p52;

  if (sizeof(double) != 8 || bits(0.1) != 0x3fb999999999999a)
    return "it does not keep numbers in double precision";
  if (offsetof(struct shared_with_dolfinx, second) != 8 || sizeof layout.third != sizeof(int))
    return "it lays out structures in another way than DOLFINx's compiler did";
  if (rounded[0] != 0 || rounded[1] != 1 || rounded[2] != 1 || rounded[3] != -3)
    return "it reorders sums, which spoils the exponential function";
  if (!isnan(not_a_number) || !isinf(infinity))
    return "it assumes that no value is infinite or NaN, which would hide a failed solve";
  if (bits(five / 3) != 0x3ffaaaaaaaaaaaab)
    return "it does not divide exactly";
  if (bits(smallest_normal / 2) != 0x0008000000000000)
    return "it makes the whole process round very small numbers to zero";
  if (!is_near(exp(three), 20.085536923187668) || !is_near(log(ten), 2.302585092994046) ||
      !is_near(sqrt(five), 2.23606797749979) || !is_near(pow(ten, x), 1.9952623149688795))
    return "it has inexact mathematical functions";
  return "";
}
