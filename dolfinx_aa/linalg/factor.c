/* Multifrontal block LU. It follows dense.c. Each block of a front's pivots leaves -A₁₁⁻¹ in
   `inverses`, A₂₁ in `lower` and A₁₂ᵀ in `upper`. For a symmetric matrix the last two are one
   array, and only the lower half of a front is kept up to date.

   On several ranks the last front is the same on all, and takes the sum of what they leave over. */

/* Add what a child has left over, whose rows and columns go to these increasing places. */
APART void extend(real* front, int64_t stride, const real* from, const int32_t* places,
                  int64_t count, int is_symmetric) {
  ROLLED (int64_t j = 0; j < count; ++j) {
    real* column = front + places[j] * stride;
    int64_t i = is_symmetric ? j : 0;
    ROLLED (; i + STEP <= count; i += STEP, from += STEP)
      if (places[i + STEP - 1] - places[i] == STEP - 1) *AT(column + places[i]) += *AT(from);
      else UNROLLED (int l = 0; l < STEP; ++l) column[places[i + l]] += from[l];
    ROLLED (; i < count; ++i) column[places[i]] += *from++;
  }
}

/* Fronts come children first, so what the children leave over is on top of the stack. The matrix
   is held as in pairs.c. */
void factorise(int64_t fronts, const int32_t* first, const int64_t* starts, const int32_t* borders,
               Reduce reduce, const int32_t* parent, const int32_t* first_pair, const int32_t* rows,
               const double* pairs, const double* null, int64_t is_symmetric, int32_t* local,
               int32_t* places, int32_t* waiting, real* front, real* stack, real* inverses,
               real* lower, real* upper, char* dropped) {
  real packed[SLAB * PANEL] __attribute__((aligned(64)));
  FLUSH_DENORMALS;
  for (int64_t f = 0, top = 0; f < fronts; ++f) {
    const int64_t pivots = first[f + 1] - first[f], border = starts[f + 1] - starts[f];
    const int is_shared = reduce && f == fronts - 1;
    const int64_t size = pivots + border, stride = size + (is_shared ? WIDEST_TILE : TILE);
    if (is_symmetric && size > PANEL && !is_shared) {
      ROLLED (int64_t j = 0; j < size; ++j) {
        const int64_t from = j > 2 * TILE ? j - 2 * TILE : 0; /* tiles straddle the diagonal */
        memset(front + j * stride + from, 0, sizeof(real) * (stride - from));
      }
    } else memset(front, 0, sizeof(real) * size * stride);
    ROLLED (int64_t i = 0; i < pivots; ++i) local[first[f] + i] = i;
    ROLLED (int64_t i = 0; i < border; ++i) local[borders[starts[f] + i]] = pivots + i;
    while (top && parent[waiting[top - 1]] == f) {
      const int64_t child = waiting[--top], count = starts[child + 1] - starts[child];
      ROLLED (int64_t i = 0; i < count; ++i) places[i] = local[borders[starts[child] + i]];
      stack -= is_symmetric ? count * (count + 1) / 2 : count * count;
      extend(front, stride, stack, places, count, is_symmetric);
    }
    if (is_shared) TOTAL(reduce, front, size * stride);
    ROLLED (int64_t j = 0; j < pivots; ++j)
      ROLLED (int64_t e = first_pair[first[f] + j]; e < first_pair[first[f] + j + 1]; ++e) {
        if (!is_symmetric) front[local[rows[e]] * stride + j] += pairs[2 * e + 1];
        front[j * stride + local[rows[e]]] += pairs[2 * e];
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

APART void times_transposed(const real* inverse, int size, const real* x, real* out) {
  ROLLED (int j = 0; j < size; ++j) {
    out[j] = 0;
    ROLLED (int i = 0; i < size; ++i) out[j] += inverse[j * size + i] * x[i];
  }
}

INLINE void times_inverse(const real* inverse, int size, const real* x, real* out, int transpose) {
  if (transpose) return times_transposed(inverse, size, x, out);
  UNROLLED (int i = 0; i < BLOCK; i += TILE) combine(inverse + i, size, x, size, AT(out + i));
}

/* Solve in place. `own` has room for the unknowns of one front. To solve with the transpose,
   exchange `lower` and `upper` as well. */
__attribute__((noinline))
void substitute(int64_t fronts, const int32_t* first, const int64_t* starts, const int32_t* borders,
                Reduce reduce, const real* inverses, const real* lower, const real* upper, real* own,
                double* x, int64_t transpose) {
  FLUSH_DENORMALS;
  real part[2 * BLOCK];
  const real* fetched = lower;
  for (int64_t f = 0; f < fronts; ++f) {
    const int64_t pivots = first[f + 1] - first[f], size = pivots + starts[f + 1] - starts[f];
    const int32_t* border = borders + starts[f] - pivots;
    if (f == fronts - 1) TOTAL(reduce, x + first[f], pivots);
    ROLLED (int64_t i = 0; i < pivots; ++i) own[i] = x[first[f] + i];
    ROLLED (int64_t i = pivots; i < size; ++i) own[i] = x[border[i]];
    ROLLED (int64_t d = 0; d < pivots; d += BLOCK) {
      const int64_t block = MIN(BLOCK, pivots - d), rest = size - d - block;
      times_inverse(inverses, block, own + d, part, transpose);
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
      times_inverse(inverses -= block * block, block, defect, part, transpose);
      ROLLED (int k = 0; k < block; ++k) x[first[f] + d + k] = own[d + k] = part[k];
    }
  }
  RESTORE_DENORMALS;
}

/* The same in the matrix's own numbering and units. x is for work. */
void solve(int64_t fronts, const int32_t* first, const int64_t* starts, const int32_t* borders,
           Reduce reduce, const real* inverses, const real* lower, const real* upper, real* own,
           double* x, const int64_t* order, const double* row_scales, const double* column_scales,
           const double* rhs, double* solution, int64_t transpose) {
  const int64_t size = first[fronts];
  double unit = 1e-300; /* the right-hand side may lie beyond the range of `real` */
  ROLLED (int64_t i = 0; i < size; ++i) {
    x[i] = rhs[order[i]] * row_scales[i];
    unit = fabs(x[i]) > unit ? fabs(x[i]) : unit;
  }
  LARGEST(reduce, &unit, 1);
  ROLLED (int64_t i = 0; i < size; ++i) x[i] *= 1 / unit;
  substitute(fronts, first, starts, borders, reduce, inverses, lower, upper, own, x, transpose);
  ROLLED (int64_t i = 0; i < size; ++i) solution[order[i]] = x[i] * unit * column_scales[i];
}
