/* Work on one dense front, which is stored by columns, in the precision `real`.

   Columns are moved in whole vectors whatever their length. The excess lands in padding, or where
   a later write replaces it. */
#include <string.h>

#define BLOCK 16  /* pivots that are chosen among each other */
#define PANEL 128 /* pivots whose updates reach the rest of the front together */
#define SLAB 128  /* rows of a panel that stay in cache during such an update */
#define WIDTH 6   /* columns of a tile, which with two vectors each fill the registers */
#define AHEAD (4096 / sizeof(real)) /* to prefetch by: a solve waits on memory */
/* A vector is one register. A tile of wider ones would be kept in memory, at many times the cost. */
#ifdef __AVX__
#define BYTES (8 * LANES)
#else
#define BYTES 16
#endif
#define STEP ((int)(BYTES / sizeof(real)))
#define TILE (2 * STEP)
#define WIDEST_TILE 32 /* on any processor: ranks that sum a front may have unlike ones */
typedef real vr __attribute__((vector_size(BYTES), aligned(sizeof(real)), may_alias));
typedef whole mask __attribute__((vector_size(BYTES), aligned(sizeof(real))));
#define AT(address) ((vr*)(address))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define ABS(a) _Generic(a, float: fabsf, default: fabs)(a)
#define APART static __attribute__((noinline))
#define ROLLED _Pragma("GCC unroll 1") for
#define UNROLLED _Pragma("GCC unroll 8") for

/* Fill-in decays into denormals, which some processors take a hundred cycles over. */
#ifdef __SSE2__
#define SET_MODE(mode) __asm__ volatile("ldmxcsr %0" : : "m"(mode) : "memory")
#define FLUSH_DENORMALS \
  unsigned mode; __asm__ volatile("stmxcsr %0" : "=m"(mode)); \
  const unsigned flushing = mode | 0x8040; SET_MODE(flushing)
#define RESTORE_DENORMALS SET_MODE(mode)
#else
#define FLUSH_DENORMALS
#define RESTORE_DENORMALS
#endif

static const whole ramp[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

/* A vector with zeros after its first `count` numbers. */
INLINE vr leading(const real* from, int64_t count) {
  return (vr)((mask)*AT(from) & (*(const mask*)ramp < (whole)count));
}

INLINE void copy(real* to, const real* from, int64_t count) {
  ROLLED (int64_t i = 0; i < count; i += STEP) *AT(to + i) = *AT(from + i);
}

/* C -= A B, or at least the lower half of that. All three lie in one front. */
APART void update(real* c, const real* a, const real* b, int64_t stride, int64_t height,
                   int64_t width, int depth, int is_half, real* packed) {
  ROLLED (int64_t top = 0; top < height; top += SLAB) {
    const int64_t end = MIN(top + SLAB, height);
    ROLLED (int k = 0; k < depth; ++k)
      ROLLED (int64_t i = top; i < end; i += TILE)
        UNROLLED (int h = 0; h < TILE; h += STEP)
          *AT(packed + (i - top) * depth + k * TILE + h) = leading(a + k * stride + i + h, end - i - h);
    ROLLED (int64_t j = 0; j < (is_half ? end : width); j += WIDTH)
      ROLLED (int64_t i = is_half && j > top ? j / TILE * TILE : top; i < end; i += TILE) {
        const real *left = packed + (i - top) * depth, *right = b + j * stride;
        real* out = c + j * stride + i;
        vr low[WIDTH], high[WIDTH];
        UNROLLED (int w = 0; w < WIDTH; ++w) {
          low[w] = high[w] = (vr){0};
          __builtin_prefetch(out + w * stride + TILE - 1);
        }
        ROLLED (int k = 0; k < depth; ++k, left += TILE, ++right) {
          /* Volatile, or GCC loads them again for each column. */
          const vr first = *(volatile vr*)left, second = ((volatile vr*)left)[1];
          UNROLLED (int w = 0; w < WIDTH; ++w)
            low[w] += first * right[w * stride], high[w] += second * right[w * stride];
        }
        UNROLLED (int w = 0; w < WIDTH; ++w)
          if (j + w < width) AT(out + w * stride)[0] -= low[w], AT(out + w * stride)[1] -= high[w];
      }
  }
}

/* -A⁻¹ by Gauss-Jordan on the columns of [A; -I], with partial pivoting. A row with no pivot above
   `null` is marked as dropped, and the unknown that is left over stays zero. */
APART void invert(const real* a, int64_t stride, int size, real null, real* inverse, char* dropped) {
  enum { VECTORS = 2 * BLOCK / STEP };
  real work[BLOCK][2 * BLOCK] __attribute__((aligned(64)));
  ROLLED (int j = 0; j < size; ++j) {
    UNROLLED (int h = 0; h < BLOCK; h += STEP) {
      *AT(work[j] + h) = leading(a + j * stride + h, size - h);
      *AT(work[j] + BLOCK + h) = (vr)((mask)((vr){0} - 1) & (*(const mask*)ramp == (whole)(j - h)));
    }
  }
  for (int p = 0, rank = 0; p < size; ++p) {
    int best = rank;
    real largest = ABS(work[rank][p]);
    ROLLED (int j = rank + 1; j < size; ++j)
      if (ABS(work[j][p]) > largest) best = j, largest = ABS(work[j][p]);
    if ((dropped[p] = largest < null)) continue;
    const real reciprocal = 1 / work[best][p];
    vr pivot[VECTORS];
    UNROLLED (int h = 0; h < VECTORS; ++h)
      pivot[h] = AT(work[best])[h] * reciprocal, AT(work[best])[h] = AT(work[rank])[h];
    ROLLED (int j = 0; j < size; ++j) {
      const real multiple = work[j][p];
      UNROLLED (int h = 0; h < VECTORS; ++h) AT(work[j])[h] -= multiple * pivot[h];
    }
    UNROLLED (int h = 0; h < VECTORS; ++h) AT(work[rank])[h] = pivot[h];
    ++rank;
  }
  ROLLED (int p = 0, rank = 0; p < size; rank += !dropped[p++])
    UNROLLED (int h = 0; h < BLOCK; h += STEP)
      *AT(inverse + p * size + h) = dropped[p] ? (vr){0} : *AT(work[rank] + BLOCK + h);
}

/* A tile of the product of `depth` columns of `a` with the vector x. */
INLINE void combine(const real* a, int64_t stride, const real* x, int depth, vr out[2]) {
  vr low = {0}, high = {0};
  ROLLED (int k = 0; k < depth; ++k, a += stride) low += AT(a)[0] * x[k], high += AT(a)[1] * x[k];
  out[0] = low, out[1] = high;
}

/* Store the factors of a block of pivots, and turn the A₂₁ in the front into A₂₁A₁₁⁻¹. */
APART void eliminate(real* front, int64_t stride, int size, int64_t rest, int is_symmetric,
                      real null, real* inverse, real* lower, real* upper, char* dropped) {
  ROLLED (int k = 0; k < size; ++k) copy(lower + k * rest, front + k * stride + size, rest);
  if (is_symmetric) {
    ROLLED (int64_t j = 1; j < size + rest; ++j)
      ROLLED (int k = 0; k < MIN(j, size); ++k) front[j * stride + k] = front[k * stride + j];
  } else {
    ROLLED (int64_t j = 0; j < rest; ++j)
      ROLLED (int k = 0; k < size; ++k) upper[k * rest + j] = front[(size + j) * stride + k];
  }
  invert(front, stride, size, null, inverse, dropped);
  ROLLED (int64_t i = 0; i < rest; i += TILE)
    ROLLED (int k = 0; k < size; ++k) {
      vr sum[2];
      combine(lower + i, rest, inverse + k * size, size, sum);
      UNROLLED (int h = 0; h < 2; ++h) AT(front + k * stride + size + i)[h] = -sum[h];
    }
}
