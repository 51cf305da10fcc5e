/* Multifrontal block LU. A front is dense and stored by columns. Each block of its pivots leaves
   A₁₁⁻¹ and A₂₁ in `forward` and A₁₁⁻¹A₁₂ in `backward`, so that a solve is two streams of products.

   Columns are moved BLOCK numbers at a time whatever their length. The excess lands in padding, or
   where a later write replaces it. */
#include <string.h>

#define BLOCK 16
#define WIDTH 4
#define AHEAD 1024 /* numbers to prefetch by: a solve waits on memory */
typedef float half __attribute__((vector_size(2 * BLOCK), aligned(4)));
#define AT(address) ((half*)(address))
#define MIN(a, b) ((a) < (b) ? (a) : (b))

/* Fill-in decays into denormals, which some processors take a hundred cycles over. */
#ifdef __SSE2__
#include <xmmintrin.h>
#define FLUSH_DENORMALS const unsigned mode = _mm_getcsr(); _mm_setcsr(mode | 0x8040)
#define RESTORE_DENORMALS _mm_setcsr(mode)
#else
#define FLUSH_DENORMALS
#define RESTORE_DENORMALS
#endif

/* BLOCK rows of `a` times `width` columns of `b`. */
INLINE void multiply(const float* a, int64_t a_stride, const float* b, int64_t b_stride, int depth,
                     int width, half out[][2]) {
#pragma GCC unroll 4
  for (int j = 0; j < width; ++j) out[j][0] = out[j][1] = (half){0};
#pragma GCC unroll 1
  for (int k = 0; k < depth; ++k, a += a_stride) {
    /* Volatile, or GCC loads them again for each column. */
    const half low = *(volatile half*)a, high = ((volatile half*)a)[1];
#pragma GCC unroll 4
    for (int j = 0; j < width; ++j) {
      out[j][0] += low * b[j * b_stride + k];
      out[j][1] += high * b[j * b_stride + k];
    }
  }
}

/* Gauss-Jordan on the columns of [A; I], with partial pivoting. */
static void invert(const float* a, int64_t stride, int size, float* inverse) {
  float work[BLOCK][2 * BLOCK];
  for (int j = 0; j < size; ++j) {
    for (int h = 0; h < 2; ++h) AT(work[j])[h] = AT(a + j * stride)[h], AT(work[j])[2 + h] = (half){0};
    work[j][BLOCK + j] = 1;
  }
  for (int p = 0; p < size; ++p) {
    int best = p;
    for (int j = p + 1; j < size; ++j) best = fabsf(work[j][p]) > fabsf(work[best][p]) ? j : best;
    const float reciprocal = 1 / work[best][p];
    half pivot[4];
    for (int h = 0; h < 4; ++h) pivot[h] = AT(work[best])[h] * reciprocal, AT(work[best])[h] = AT(work[p])[h];
    for (int j = 0; j < size; ++j) {
      const float multiple = work[j][p];
      for (int h = 0; h < 4; ++h) AT(work[j])[h] -= multiple * pivot[h];
    }
    for (int h = 0; h < 4; ++h) AT(work[p])[h] = pivot[h];
  }
  for (int j = 0; j < size; ++j) memcpy(inverse + j * size, work[j] + BLOCK, 4 * BLOCK);
}

/* Eliminate the leading `size` unknowns of a front that has `rest` more. */
static void eliminate(float* front, int64_t stride, int size, int64_t rest, float* inverse,
                      float* upper) {
  float* lower = inverse + size * size;
  half sums[WIDTH][2];
  invert(front, stride, size, inverse);
  for (int j = 0; j < size; ++j) memcpy(lower + j * rest, front + j * stride + size, 4 * rest);
  for (int64_t j = 0; j < rest; j += WIDTH) {
    float* columns = front + (size + j) * stride;
    multiply(inverse, size, columns, stride, size, WIDTH, sums);
    for (int c = 0; c < WIDTH; ++c)
      for (int h = 0; h < 2; ++h) AT(upper + (j + c) * size)[h] = sums[c][h];
    for (int64_t i = 0; i < rest; i += BLOCK) {
      multiply(lower + i, rest, upper + j * size, size, size, WIDTH, sums);
      for (int c = 0; c < WIDTH; ++c)
        for (int h = 0; h < 2; ++h) AT(columns + c * stride + size + i)[h] -= sums[c][h];
    }
  }
}

/* Scale the largest entry of each row, then of each column, to one; return both divisors, and the
   product with `probe`. All three come in zeroed. */
void equilibrate(int64_t entries, const int32_t* rows, const int32_t* columns, float* values,
                 float* row_sizes, float* column_sizes, const float* probe, float* image) {
#define RAISE(size, value) size = fabsf(value) > size ? fabsf(value) : size
  for (int64_t e = 0; e < entries; ++e) RAISE(row_sizes[rows[e]], values[e]);
  for (int64_t e = 0; e < entries; ++e) {
    values[e] /= row_sizes[rows[e]];
    RAISE(column_sizes[columns[e]], values[e]);
  }
  for (int64_t e = 0; e < entries; ++e) {
    values[e] /= column_sizes[columns[e]];
    image[rows[e]] += values[e] * probe[columns[e]];
  }
}

/* Fronts come children first, so what the children leave over is on top of the stack. */
void factorise(int64_t fronts, const int64_t* starts, const int32_t* unknowns,
               const int32_t* pivots, const int32_t* parent, const int32_t* first_entry,
               const int32_t* rows, const int32_t* columns, const float* values, int32_t* local,
               int32_t* places, int32_t* waiting, float* front, float* stack, float* forward,
               float* backward) {
  FLUSH_DENORMALS;
  for (int64_t f = 0, top = 0; f < fronts; ++f) {
    const int64_t size = starts[f + 1] - starts[f], stride = size + BLOCK;
    memset(front, 0, 4 * size * stride);
    for (int64_t i = 0; i < size; ++i) local[unknowns[starts[f] + i]] = i;
    for (int32_t e = first_entry[f]; e < first_entry[f + 1]; ++e)
      front[local[rows[e]] + local[columns[e]] * stride] += values[e];

    while (top && parent[waiting[top - 1]] == f) {
      const int64_t child = waiting[--top], first = starts[child] + pivots[child];
      const int64_t border = starts[child + 1] - first;
      for (int64_t i = 0; i < border; ++i) places[i] = local[unknowns[first + i]];
      stack -= border * border;
      for (int64_t j = 0; j < border; ++j) {
        float* column = front + places[j] * stride;
        for (int64_t i = 0; i < border; ++i) column[places[i]] += stack[j * border + i];
      }
    }

    for (int64_t done = 0; done < pivots[f]; done += BLOCK) {
      const int64_t block = MIN(BLOCK, pivots[f] - done), rest = size - done - block;
      eliminate(front + done * (stride + 1), stride, block, rest, forward, backward);
      forward += block * (block + rest);
      backward += block * rest;
    }
    const int64_t border = size - pivots[f];
    for (int64_t j = pivots[f]; j < size; ++j, stack += border)
      memcpy(stack, front + j * stride + pivots[f], 4 * border);
    waiting[top++] = f;
  }
  RESTORE_DENORMALS;
}

/* Solve in place. A front's pivots are consecutive unknowns. */
void solve(int64_t fronts, const int64_t* starts, const int32_t* unknowns, const int32_t* pivots,
           const float* forward, const float* backward, float* x) {
  FLUSH_DENORMALS;
  half sums[1][2];
  float lanes[BLOCK];
  const float* fetched = forward;
  for (int64_t f = 0; f < fronts; ++f)
    for (int64_t done = 0; done < pivots[f]; done += BLOCK) {
      const int32_t* own = unknowns + starts[f] + done;
      const int64_t block = MIN(BLOCK, pivots[f] - done);
      const int64_t rest = starts[f + 1] - starts[f] - done - block;
      multiply(forward, block, x + *own, 0, block, 1, sums);
      AT(lanes)[0] = sums[0][0], AT(lanes)[1] = sums[0][1];
      for (int l = 0; l < block; ++l) x[*own + l] = lanes[l];
      forward += block * block;
      for (int64_t i = 0; i < rest; i += BLOCK) {
        for (; fetched < forward + (rest + i) * block + AHEAD; fetched += BLOCK)
          __builtin_prefetch(fetched);
        multiply(forward + i, rest, x + *own, 0, block, 1, sums);
        AT(lanes)[0] = sums[0][0], AT(lanes)[1] = sums[0][1];
        for (int l = 0; l < MIN(BLOCK, rest - i); ++l) x[own[block + i + l]] -= lanes[l];
      }
      forward += block * rest;
      backward += block * rest;
    }
  for (int64_t f = fronts - 1; f >= 0; --f)
    for (int64_t done = (pivots[f] - 1) / BLOCK * BLOCK; done >= 0; done -= BLOCK) {
      const int32_t* own = unknowns + starts[f] + done;
      const int64_t block = MIN(BLOCK, pivots[f] - done);
      half low = {0}, high = {0};
      for (int64_t j = starts[f + 1] - starts[f] - done - 1; j >= block; --j) {
        backward -= block;
        __builtin_prefetch(backward - AHEAD);
        low += AT(backward)[0] * x[own[j]];
        high += AT(backward)[1] * x[own[j]];
      }
      AT(lanes)[0] = low, AT(lanes)[1] = high;
      for (int l = 0; l < block; ++l) x[*own + l] -= lanes[l];
    }
  RESTORE_DENORMALS;
}
