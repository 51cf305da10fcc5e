/* Banded LU with threshold pivoting. Row i of `band` starts at column i - half, and has room for
   the fill that row exchanges bring, and for one vector past its end. */
#include <string.h>
#define ROW(i) (band + (i) * (stride - 1) + half)
#define ROLLED _Pragma("GCC unroll 1") for

/* `reach[k]` is the last row with an entry in or before column k, and `last[i]` the last column of
   row i. Leaves the inverse of each pivot in its place. `status` becomes 1 if one vanishes. */
void factorise_band(int64_t size, int64_t half, int64_t stride, const int32_t* reach,
                    const int32_t* starts, const int32_t* columns, const int32_t* order,
                    const double* limits, double* band, int32_t* last, int32_t* exchanges,
                    double* scales, int64_t* status, const double* values) {
  double* const column_sizes = scales + size;
  memset(band, 0, sizeof(double) * size * stride);
  memset(column_sizes, 0, sizeof(double) * size);
  ROLLED (int64_t i = 0; i < size; ++i) {
    const int64_t begin = starts[order[i]], end = starts[order[i] + 1];
    double largest = 0;
    int32_t furthest = i;
    ROLLED (int64_t e = begin; e < end; ++e) {
      ROW(i)[columns[e]] = values[e];
      largest = fabs(values[e]) > largest ? fabs(values[e]) : largest;
      furthest = columns[e] > furthest ? columns[e] : furthest;
    }
    const double scale = scales[i] = 1 / largest;
    last[i] = furthest;
    ROLLED (int64_t e = begin; e < end; ++e) {
      const double entry = fabs(values[e]) * scale, known = column_sizes[columns[e]];
      column_sizes[columns[e]] = entry > known ? entry : known;
    }
  }
  *status = 1;
  ROLLED (int64_t k = 0; k < size; ++k) {
    double* const top = ROW(k);
    int64_t best = k;
    double own = fabs(top[k]) * scales[k], largest = own / limits[0];
    ROLLED (int64_t i = k + 1; i <= reach[k]; ++i)
      if (__builtin_expect(fabs(ROW(i)[k]) * scales[i] > largest, 0))
        own = largest = fabs(ROW(best = i)[k]) * scales[i];
    if (!(own > limits[1] * column_sizes[k])) return;
    if ((exchanges[k] = best) != k) {
      const int32_t end = last[best];
      ROLLED (int64_t j = k; j <= end || j <= last[k]; ++j) {
        const double entry = top[j];
        top[j] = ROW(best)[j], ROW(best)[j] = entry;
      }
      last[best] = last[k], last[k] = end, scales[best] = scales[k];
    }
    const int32_t end = last[k];
    const double inverse = top[k] = 1 / top[k];
    ROLLED (int64_t i = k + 1; i <= reach[k]; ++i) {
      double* const row = ROW(i);
      if (row[k] == 0) continue;
      const double factor = row[k] *= inverse;
      last[i] = end > last[i] ? end : last[i];
      if (end - k < 2 * LANES) ROLLED (int64_t j = k + 1; j <= end; ++j) row[j] -= factor * top[j];
      else ROLLED (int64_t j = k + 1; j <= end; j += LANES)
        *(unaligned*)(row + j) -= factor * *(const unaligned*)(top + j);
    }
  }
  *status = 0;
}

/* solution = -A⁻¹·rhs, in the matrix's own numbering. x is for work. */
void solve_band(int64_t size, int64_t half, int64_t stride, const int32_t* reach,
                const int32_t* order, const double* band, const int32_t* last,
                const int32_t* exchanges, double* x, const double* rhs, double* solution) {
  ROLLED (int64_t i = 0; i < size; ++i) x[i] = -rhs[order[i]];
  ROLLED (int64_t k = 0; k < size; ++k) {
    const double entry = x[exchanges[k]];
    x[exchanges[k]] = x[k], x[k] = entry;
    ROLLED (int64_t i = k + 1; i <= reach[k]; ++i) x[i] -= ROW(i)[k] * entry;
  }
  ROLLED (int64_t k = size - 1; k >= 0; --k) {
    const double* const row = ROW(k);
    double even = x[k], odd = 0;
    int64_t j = last[k];
    ROLLED (; j > k + 1; j -= 2) odd -= row[j] * x[j], even -= row[j - 1] * x[j - 1];
    if (j > k) odd -= row[j] * x[j];
    solution[order[k]] = x[k] = (even + odd) * row[k];
  }
}

/* The same with Aᵀ: each operation of `solve_band` transposed, in reverse order. */
void solve_band_transposed(int64_t size, int64_t half, int64_t stride, const int32_t* reach,
                           const int32_t* order, const double* band, const int32_t* last,
                           const int32_t* exchanges, double* x, const double* rhs,
                           double* solution) {
  ROLLED (int64_t i = 0; i < size; ++i) x[i] = -rhs[order[i]];
  ROLLED (int64_t k = 0; k < size; ++k) {
    const double entry = x[k] *= ROW(k)[k];
    ROLLED (int64_t j = k + 1; j <= last[k]; ++j) x[j] -= ROW(k)[j] * entry;
  }
  ROLLED (int64_t k = size - 1; k >= 0; --k) {
    double entry = x[k];
    ROLLED (int64_t i = k + 1; i <= reach[k]; ++i) entry -= ROW(i)[k] * x[i];
    x[k] = x[exchanges[k]], x[exchanges[k]] = entry;
  }
  ROLLED (int64_t i = 0; i < size; ++i) solution[order[i]] = x[i];
}
