/* Multifrontal block LU in the precision `real`. A front is dense and stored by columns. Each block
   of its pivots leaves -A₁₁⁻¹ in `inverses`, A₂₁ in `lower` and A₁₂ᵀ in `upper`. For a symmetric
   matrix the last two are one array, and only the lower half of a front is kept up to date.

   Columns are moved in whole vectors whatever their length. The excess lands in padding, or where
   a later write replaces it. */
#include <string.h>

#define BLOCK 16  /* pivots that are chosen among each other */
#define PANEL 128 /* pivots whose updates reach the rest of the front together */
#define SLAB 128  /* rows of a panel that stay in cache during such an update */
#define WIDTH 6   /* columns of a tile, which with two vectors each fill the registers */
#define AHEAD (4096 / sizeof(real)) /* to prefetch by: a solve waits on memory */
#define STEP ((int)(8 * LANES / sizeof(real)))
#define TILE (2 * STEP)
typedef real vr __attribute__((vector_size(8 * LANES), aligned(sizeof(real)), may_alias));
typedef whole mask __attribute__((vector_size(8 * LANES), aligned(sizeof(real))));
#define AT(address) ((vr*)(address))
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define ABS(a) _Generic(a, float: fabsf, default: fabs)(a)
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
static void update(real* c, const real* a, const real* b, int64_t stride, int64_t height,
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
static void invert(const real* a, int64_t stride, int size, real null, real* inverse, char* dropped) {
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
static void eliminate(real* front, int64_t stride, int size, int64_t rest, int is_symmetric,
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

/* Fronts come children first, so what the children leave over is on top of the stack. The matrix
   is held as in pairs.c. */
void factorise(int64_t fronts, const int32_t* first, const int64_t* starts, const int32_t* borders,
               const int32_t* parent, const int32_t* first_pair, const int32_t* rows,
               const double* pairs, const double* null, int64_t is_symmetric, int32_t* local,
               int32_t* places, int32_t* waiting, real* front, real* stack, real* inverses,
               real* lower, real* upper, char* dropped) {
  real packed[SLAB * PANEL] __attribute__((aligned(64)));
  FLUSH_DENORMALS;
  for (int64_t f = 0, top = 0; f < fronts; ++f) {
    const int64_t pivots = first[f + 1] - first[f], border = starts[f + 1] - starts[f];
    const int64_t size = pivots + border, stride = size + TILE;
    if (is_symmetric && size > PANEL) {
      ROLLED (int64_t j = 0; j < size; ++j) {
        const int64_t from = j > 2 * TILE ? j - 2 * TILE : 0; /* tiles straddle the diagonal */
        memset(front + j * stride + from, 0, sizeof(real) * (stride - from));
      }
    } else memset(front, 0, sizeof(real) * size * stride);
    ROLLED (int64_t i = 0; i < pivots; ++i) local[first[f] + i] = i;
    ROLLED (int64_t i = 0; i < border; ++i) local[borders[starts[f] + i]] = pivots + i;
    ROLLED (int64_t j = 0; j < pivots; ++j)
      ROLLED (int64_t e = first_pair[first[f] + j]; e < first_pair[first[f] + j + 1]; ++e) {
        if (!is_symmetric) front[local[rows[e]] * stride + j] = pairs[2 * e + 1];
        front[j * stride + local[rows[e]]] = pairs[2 * e];
      }

    while (top && parent[waiting[top - 1]] == f) {
      const int64_t child = waiting[--top], count = starts[child + 1] - starts[child];
      ROLLED (int64_t i = 0; i < count; ++i) places[i] = local[borders[starts[child] + i]];
      const real* from = stack -= is_symmetric ? count * (count + 1) / 2 : count * count;
      ROLLED (int64_t j = 0; j < count; ++j) {
        real* column = front + places[j] * stride;
        ROLLED (int64_t i = is_symmetric ? j : 0; i < count;)
          if (i + STEP <= count && places[i + STEP - 1] - places[i] == STEP - 1)
            *AT(column + places[i]) += *AT(from), i += STEP, from += STEP;
          else column[places[i++]] += *from++;
      }
    }

#define ENTRY(i, j) (front + (j) * stride + (i))
    ROLLED (int64_t begin = 0; begin < pivots; begin += PANEL) {
      const int64_t end = MIN(begin + PANEL, pivots);
      ROLLED (int64_t d = begin; d < end; d += BLOCK) {
        const int64_t block = MIN(BLOCK, end - d), next = d + block, rest = size - next;
        if (d > begin)
          update(ENTRY(d, d), ENTRY(d, begin), ENTRY(begin, d), stride, size - d, block, d - begin, 0, packed);
        if (d > begin && !is_symmetric)
          update(ENTRY(d, next), ENTRY(d, begin), ENTRY(begin, next), stride, block, rest, d - begin, 0, packed);
        eliminate(ENTRY(d, d), stride, block, rest, is_symmetric, *null, inverses, lower, upper,
                  dropped + first[f] + d);
        inverses += block * block, lower += block * rest, upper += block * rest;
      }
      update(ENTRY(end, end), ENTRY(end, begin), ENTRY(begin, end), stride, size - end, size - end,
             end - begin, is_symmetric, packed);
    }
    ROLLED (int64_t j = pivots; j < size; ++j) {
      const int64_t from = is_symmetric ? j : pivots;
      copy(stack, ENTRY(from, j), size - from);
      stack += size - from;
    }
    waiting[top++] = f;
  }
  RESTORE_DENORMALS;
}

INLINE void times_inverse(const real* inverse, int size, const real* x, real* out) {
  UNROLLED (int i = 0; i < BLOCK; i += TILE) combine(inverse + i, size, x, size, AT(out + i));
}

/* Solve in place. `own` has room for the unknowns of one front. */
void solve(int64_t fronts, const int32_t* first, const int64_t* starts, const int32_t* borders,
           const real* inverses, const real* lower, const real* upper, real* own, double* x) {
  FLUSH_DENORMALS;
  real part[2 * BLOCK];
  const real* fetched = lower;
  for (int64_t f = 0; f < fronts; ++f) {
    const int64_t pivots = first[f + 1] - first[f], size = pivots + starts[f + 1] - starts[f];
    const int32_t* border = borders + starts[f] - pivots;
    ROLLED (int64_t i = 0; i < pivots; ++i) own[i] = x[first[f] + i];
    ROLLED (int64_t i = pivots; i < size; ++i) own[i] = x[border[i]];
    ROLLED (int64_t d = 0; d < pivots; d += BLOCK) {
      const int64_t block = MIN(BLOCK, pivots - d), rest = size - d - block;
      times_inverse(inverses, block, own + d, part);
      ROLLED (int64_t i = 0; i < rest; i += TILE) {
        ROLLED (; fetched < lower + (rest + i) * block + AHEAD; fetched += 64 / sizeof(real))
          __builtin_prefetch(fetched);
        vr sum[2];
        combine(lower + i, rest, part, block, sum);
        UNROLLED (int h = 0; h < 2; ++h) AT(own + d + block + i)[h] += sum[h];
      }
      inverses += block * block, lower += block * rest, upper += block * rest;
    }
    ROLLED (int64_t i = 0; i < pivots; ++i) x[first[f] + i] = own[i];
    ROLLED (int64_t i = pivots; i < size; ++i) x[border[i]] = own[i];
  }
  fetched = upper;
  for (int64_t f = fronts - 1; f >= 0; --f) {
    const int64_t pivots = first[f + 1] - first[f], size = pivots + starts[f + 1] - starts[f];
    const int32_t* border = borders + starts[f] - pivots;
    ROLLED (int64_t i = 0; i < pivots; ++i) own[i] = x[first[f] + i];
    ROLLED (int64_t i = pivots; i < size; ++i) own[i] = x[border[i]];
    AT(own + size)[0] = AT(own + size)[1] = (vr){0};
    ROLLED (int64_t d = (pivots - 1) / BLOCK * BLOCK; d >= 0; d -= BLOCK) {
      const int64_t block = MIN(BLOCK, pivots - d), rest = size - d - block;
      real defect[BLOCK];
      ROLLED (int k = block - 1; k >= 0; --k) {
        upper -= rest;
        ROLLED (; fetched > upper - AHEAD; fetched -= 64 / sizeof(real)) __builtin_prefetch(fetched);
        vr low = {0}, high = {0};
        ROLLED (int64_t i = 0; i < rest; i += TILE) {
          low += AT(upper + i)[0] * AT(own + d + block + i)[0];
          high += AT(upper + i)[1] * AT(own + d + block + i)[1];
        }
        low += high;
        real even = 0, odd = -own[d + k];
        UNROLLED (int l = 0; l < STEP; l += 2) even += low[l], odd += low[l + 1];
        defect[k] = even + odd;
      }
      times_inverse(inverses -= block * block, block, defect, part);
      ROLLED (int k = 0; k < block; ++k) x[first[f] + d + k] = own[d + k] = part[k];
    }
  }
  RESTORE_DENORMALS;
}
