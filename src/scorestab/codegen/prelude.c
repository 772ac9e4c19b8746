#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Vector types and hints for GCC and Clang. For other compilers, or with SCORESTAB_PLAIN, a vector
   is one number and the hints are empty. APART keeps each kernel a function of its own. */
#if defined(__GNUC__) && !defined(SCORESTAB_PLAIN)
#if defined(__AVX__)
#define @VECTOR_BYTES 32
#else /* GCC keeps a vector that is longer than a register in memory, which is many times slower */
#define @VECTOR_BYTES 16
#endif
typedef float @floats __attribute__((vector_size(@VECTOR_BYTES), aligned(4), may_alias));
typedef double @doubles __attribute__((vector_size(@VECTOR_BYTES), aligned(8), may_alias));
#define @ALIGNED __attribute__((aligned(64)))
#define @APART __attribute__((noinline))
#define @INLINE __attribute__((always_inline, unused)) static inline
#else
typedef float @floats;
typedef double @doubles;
#define @ALIGNED
#define @APART
#define @INLINE static inline
#endif

/* Allow fused multiply-adds, and say which loops are to be unrolled. */
#if defined(__clang__) && !defined(SCORESTAB_PLAIN)
#pragma STDC FP_CONTRACT ON
#define @UNROLL _Pragma("unroll")
#define @ROLLED _Pragma("nounroll")
#elif defined(__GNUC__) && __GNUC__ >= 8 && !defined(SCORESTAB_PLAIN)
#pragma GCC optimize("fp-contract=fast", "no-trapping-math")
#define @UNROLL _Pragma("GCC unroll 12")
#define @ROLLED _Pragma("GCC unroll 1")
#else
#define @UNROLL
#define @ROLLED
#endif

/* The functions below replace those of libm, a call of which would keep a loop from being
   vectorised. They are exact to a few units in the last place. */

/* exp(x), as 2 to the power n times the series of exp(r), where x = n log 2 + r. The power is built
   from its bits, and log 2 is taken in two parts so that r keeps its digits. */
@INLINE float @expf(float x) {
  const float low = x > -87.0f ? x : -87.0f, bounded = low < 88.0f ? low : 88.0f;
  const int32_t biased = (int32_t)(bounded * 1.44269504f + 127.5f), bits = biased << 23;
  const float n = (float)(biased - 127), r = bounded - n * 0.693359375f + n * 2.12194440e-4f;
  const float series = 1 + r * (1 + r * (1.0f / 2 + r * (1.0f / 6 + r * (1.0f / 24
      + r * (1.0f / 120 + r * (1.0f / 720 + r * (1.0f / 5040)))))));
  float power;
  memcpy(&power, &bits, sizeof power);
  const float beyond = x < 0 ? 0 : x * (float)INFINITY, within = series * power;
  return x == bounded ? within : beyond;
}

/* x / (1 + exp(-x)). It is most of a network's pointwise work, so its exp is cut down to what the
   quotient needs: -x is clamped by its bits to [-20, 89], at whose ends the divisor is 1 and Inf,
   and the polynomial is a minimax fit. A NaN comes through in the dividend. */
@INLINE float @siluf(float x) {
  float t = -x, power;
  int32_t high;
  memcpy(&high, &t, sizeof high);
  const uint32_t low = (uint32_t)(high < 0x42b20000 ? high : 0x42b20000);
  const uint32_t bounded = low < 0xc1a00000u ? low : 0xc1a00000u;
  memcpy(&t, &bounded, sizeof t);
  const int32_t biased = (int32_t)(t * 1.44269504f + 127.5f), bits = biased << 23;
  const float n = (float)(biased - 127), r = t - n * 0.693359375f + n * 2.12194440e-4f;
  const float square = r * r, series = (1 + r * 0.99999940f)
      + square * ((0.49999127f + r * 0.16668396f) + square * (0.041899767f + r * 0.0082473904f));
  memcpy(&power, &bits, sizeof power);
  return x / (1 + series * power);
}

@INLINE double @silu(double x) { return x / (1 + exp(-x)); }

/* log(1 + x), where 1 + x rounds to `sum`. With both, it serves as log and as log1p. The sum is
   split by its bits into 2 to the power n and a factor m between sqrt(1/2) and sqrt(2). The result
   is n log 2 + 2 artanh(s), where s = (m - 1) / (m + 1). */
@INLINE float @log_of_sumf(float x, float sum) {
  uint32_t bits;
  float m;
  memcpy(&bits, &sum, sizeof bits);
  bits += 0x3f800000u - 0x3f3504f3u;
  const float n = (float)((int32_t)(bits >> 23) - 127);
  bits = (bits & 0x007fffffu) + 0x3f3504f3u;
  memcpy(&m, &bits, sizeof m);
  const float reduced = m - 1, f = n == 0 ? x : reduced, s = f / (2 + f), z = s * s;
  const float usual = n * 0.693147181f
      + s * (2 + z * (2.0f / 3 + z * (2.0f / 5 + z * (2.0f / 7 + z * (2.0f / 9)))));
  const float edge = sum == 0 ? -(float)INFINITY : sum < 0 ? (float)NAN : sum;
  return ((sum > 0) & (sum < (float)INFINITY)) ? usual : edge;
}

/* The same for doubles. Here n is read from the low bits of a double, which needs no conversion
   of a 64-bit integer. */
@INLINE double @log_of_sum(double x, double sum) {
  uint64_t bits, exponent;
  double m, n;
  memcpy(&bits, &sum, sizeof bits);
  bits += UINT64_C(0x3ff0000000000000) - UINT64_C(0x3fe6a09e667f3bcd);
  exponent = (bits >> 52) | UINT64_C(0x4330000000000000);
  bits = (bits & UINT64_C(0x000fffffffffffff)) + UINT64_C(0x3fe6a09e667f3bcd);
  memcpy(&m, &bits, sizeof m);
  memcpy(&n, &exponent, sizeof n);
  n -= 4503599627370496.0 + 1023;
  const double reduced = m - 1, f = n == 0 ? x : reduced, s = f / (2 + f), z = s * s, y = z * z;
  const double even = 2 + y * (2.0 / 5 + y * (2.0 / 9 + y * (2.0 / 13 + y * (2.0 / 17))));
  const double odd = 2.0 / 3 + y * (2.0 / 7 + y * (2.0 / 11 + y * (2.0 / 15 + y * (2.0 / 19))));
  const double usual = n * 0.69314718055994531 + s * (even + z * odd);
  const double edge = sum == 0 ? -(double)INFINITY : sum < 0 ? (double)NAN : sum;
  return ((sum > 0) & (sum < (double)INFINITY)) ? usual : edge;
}

/* For doubles, exp is that of libm. */
#define @exp exp

/* Raise *size to `needed`, if it is less. */
@INLINE void @at_least(ptrdiff_t *size, ptrdiff_t needed) { *size = *size < needed ? needed : *size; }
