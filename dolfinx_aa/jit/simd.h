/* Vector arithmetic for generated kernels: one mesh entity to a lane, IEEE semantics kept. */
#include <math.h>
#include <stdint.h>

#ifdef __AVX512F__
#define LANES 8
#define EACH(f, ...) {f(0, __VA_ARGS__), f(1, __VA_ARGS__), f(2, __VA_ARGS__), f(3, __VA_ARGS__), \
                      f(4, __VA_ARGS__), f(5, __VA_ARGS__), f(6, __VA_ARGS__), f(7, __VA_ARGS__)}
#define MVEC(signature) _ZGVeN8##signature
#else
#define LANES 4
#define EACH(f, ...) {f(0, __VA_ARGS__), f(1, __VA_ARGS__), f(2, __VA_ARGS__), f(3, __VA_ARGS__)}
#define MVEC(signature) _ZGVdN4##signature
#endif

typedef double vd __attribute__((vector_size(8 * LANES)));
typedef int64_t vi __attribute__((vector_size(8 * LANES)));
#define INLINE static inline __attribute__((always_inline))
/* To the second-level cache, which can wait for far more lines at once than the first. */
#define PREFETCH(address) __builtin_prefetch(address, 0, 2)

#define SAME(lane, x) x
#define SPLAT(x) ((vd)EACH(SAME, x))
#define LOAD(lane, data, rows, column, stride, part) \
  data[(int64_t)rows[lane][column] * stride + part]
#define GATHER(...) ((vd)EACH(LOAD, __VA_ARGS__))
#define SIGN(lane, rows, column) (double)rows[lane][column]
#define SIGNS(...) ((vd)EACH(SIGN, __VA_ARGS__))

/* A condition is held as 1.0 or 0.0, as C would convert it. */
#define TRUTH(mask) ((vd)((vi)(mask) & (vi)SPLAT(1.0)))
INLINE vd v_select(vd condition, vd yes, vd no) {
  vi mask = (vi)(condition != SPLAT(0.0));
  return (vd)((mask & (vi)yes) | (~mask & (vi)no));
}
INLINE vd v_fabs(vd x) { return (vd)((vi)x & ~(vi)SPLAT(-0.0)); }
INLINE vd v_fmin(vd x, vd y) { return v_select(TRUTH((y < x) | (x != x)), y, x); }
INLINE vd v_fmax(vd x, vd y) { return v_select(TRUTH((y > x) | (x != x)), y, x); }

#define SCALAR(name, f) \
  INLINE vd name(vd x) { for (int l = 0; l < LANES; ++l) x[l] = f(x[l]); return x; }
#define SCALAR_2(name, f) \
  INLINE vd name(vd x, vd y) { for (int l = 0; l < LANES; ++l) x[l] = f(x[l], y[l]); return x; }
#define BY_LANE(f) SCALAR(v_##f, f)
#define BY_LANE_2(f) SCALAR_2(v_##f, f)

/* `rounded` keeps a product from being fused with a sum. The root is spelled as an instruction
   since builtins come and go, and <immintrin.h> takes longer to compile than most kernels. */
#ifdef __AVX__
INLINE vd rounded(vd x) { __asm__("" : "+v"(x)); return x; }
INLINE vd v_sqrt(vd x) { __asm__("vsqrtpd %0, %0" : "+v"(x)); return x; }
#else
#ifdef __x86_64__ /* which has no fused multiply-add without AVX */
INLINE vd rounded(vd x) { return x; }
#else
INLINE vd rounded(vd x) { __asm__("" : "+m"(x)); return x; }
#endif
BY_LANE(sqrt)
#endif

#if defined(USE_LIBMVEC) && defined(__AVX2__)
const int64_t has_vector_math = 1;
#define VECTORISED(f) vd MVEC(v_##f)(vd); INLINE vd v_##f(vd x) { return MVEC(v_##f)(x); }
vd MVEC(vv_pow)(vd, vd);
INLINE vd v_pow(vd x, vd y) { return MVEC(vv_pow)(x, y); }
#else
const int64_t has_vector_math = 0;
#define VECTORISED(f) BY_LANE(f)
BY_LANE_2(pow)
#endif

VECTORISED(exp) VECTORISED(log) VECTORISED(sin) VECTORISED(cos)
SCALAR(v_exact_exp, exp) SCALAR(v_exact_log, log) SCALAR(v_exact_sin, sin) SCALAR(v_exact_cos, cos)
SCALAR_2(v_exact_pow, pow)
BY_LANE(tan) BY_LANE(asin) BY_LANE(acos) BY_LANE(atan) BY_LANE(erf)
SCALAR(v_exact_sinh, sinh) SCALAR(v_exact_cosh, cosh) SCALAR(v_exact_tanh, tanh)
BY_LANE(asinh) BY_LANE(acosh) BY_LANE(atanh)
BY_LANE_2(atan2) BY_LANE_2(jn) BY_LANE_2(yn)

/* Few builds of libmvec have these. Below 1, where exp would cancel, sinh is its Taylor series. */
INLINE vd small_sinh(vd x) {
  vd sum = SPLAT(1.0);
  for (int k = 18; k > 0; k -= 2) sum = 1.0 + sum * (x * x) * (1.0 / (k * (k + 1)));
  return x * sum;
}
INLINE vd with_sign(vd size, vd x) { return (vd)((vi)size | ((vi)x & (vi)SPLAT(-0.0))); }
INLINE vd v_cosh(vd x) {
  const vd root = v_exp(0.5 * v_fabs(x)); /* exp itself would overflow before cosh does */
  return 0.5 * root * root + 0.5 / (root * root);
}
INLINE vd v_sinh(vd x) {
  const vd root = v_exp(0.5 * v_fabs(x)), large = 0.5 * root * root - 0.5 / (root * root);
  return v_select(TRUTH(v_fabs(x) < 1.0), small_sinh(x), with_sign(large, x));
}
INLINE vd v_tanh(vd x) {
  const vd size = v_select(TRUTH(v_fabs(x) > 20.0), SPLAT(20.0), v_fabs(x)), growth = v_exp(size);
  const vd odd = v_select(TRUTH(size < 1.0), 2.0 * small_sinh(size), growth - 1.0 / growth);
  return with_sign(odd / (growth + 1.0 / growth), x);
}

/* An exponent that is a Constant is often a small whole or half number. */
INLINE vd v_pow_uniform(vd x, vd y) {
  if (!(y[0] >= 0 && y[0] <= 8) || 2 * y[0] != (int)(2 * y[0])) return v_pow(x, y);
  vd result = (int)(2 * y[0]) % 2 ? v_sqrt(x) : SPLAT(1.0);
  for (int i = 0; i < (int)y[0]; ++i) result *= x;
  return result;
}
