/* A matrix in the order of elimination, as pairs (aᵢⱼ, aⱼᵢ) with i ≥ j, listed by j. Each j begins
   with its diagonal, as (aⱼⱼ, 0). It follows fronts.c.

   The unknowns from `own` on are shared: every rank has the pairs among them, and scales them alike. */
#include <string.h>

#define RAISE(largest, value) (largest = fabs(value) > largest ? fabs(value) : largest)
#define RECIPROCAL(size) ((size) > 0 ? 1 / (size) : 1)
#define EACH_LIST ROLLED (int64_t j = 0; j < m->size; ++j)
#define EACH_PAIR ROLLED (int64_t e = m->first[j] + 1; e < m->first[j + 1]; ++e)
#define AGREE(sizes) LARGEST(m->reduce, sizes + m->own, m->size - m->own)
#define DIAGONAL pairs[2 * (int64_t)m->first[j]]

/* The list that each entry joins; `size` if its row or column has no position. */
void find_lists(int64_t size, int64_t entries, const int32_t* rows, const int32_t* columns,
                const int32_t* position, int32_t* lists) {
  ROLLED (int64_t e = 0; e < entries; ++e) {
    const int32_t i = position[rows[e]], j = position[columns[e]], lesser = i < j ? i : j;
    lists[e] = lesser < 0 ? size : lesser;
  }
}

/* Give each entry its place among the pairs. `targets` and `pair_of` come in as -1. */
void place(int64_t size, const int32_t* entry_rows, const int32_t* entry_columns,
           const int32_t* position, const int32_t* first_entry, const int32_t* by_list,
           int32_t* pair_of, int32_t* first, int32_t* rows, int32_t* targets) {
  int32_t count = 0;
  for (int32_t j = 0; j < size; ++j) {
    rows[first[j] = pair_of[j] = count++] = j;
    ROLLED (int32_t k = first_entry[j]; k < first_entry[j + 1]; ++k) {
      const int32_t e = by_list[k], row = position[entry_rows[e]];
      const int32_t i = row + position[entry_columns[e]] - j;
      if (pair_of[i] < first[j]) rows[pair_of[i] = count++] = i;
      targets[e] = 2 * pair_of[i] + (row != i);
    }
  }
  first[size] = count;
}

typedef struct {
  int64_t size, own;
  Reduce reduce;
  const int32_t *first, *rows;
  double *pairs, *row_scales, *column_scales;
} Matrix;

/* Sum the entries into the pairs, which have a spare number before them. */
static void fill(const Matrix* m, int64_t entries, const int32_t* targets, const void* values,
                 int64_t bytes) {
  memset(m->pairs - 1, 0, 8 + 16 * (int64_t)m->first[m->size]);
  if (bytes == 4) ROLLED (int64_t e = 0; e < entries; ++e) m->pairs[targets[e]] += ((float*)values)[e];
  else ROLLED (int64_t e = 0; e < entries; ++e) m->pairs[targets[e]] += ((double*)values)[e];
  ROLLED (int64_t j = 0; j < m->size; ++j) m->row_scales[j] = m->column_scales[j] = 1;
}

/* Scale rows and columns alike by the size to expect of each pivot: its diagonal entry, or what a
   larger one will add to it. Return the largest difference within a pair. */
static double scale_by_pivots(const Matrix* m, double* diagonal, double* sizes) {
  double *pairs = m->pairs, skew = 0;
  EACH_LIST sizes[j] = diagonal[j] = fabs(DIAGONAL);
  EACH_LIST EACH_PAIR {
    const int64_t i = m->rows[e];
    const double product = fabs(pairs[2 * e] * pairs[2 * e + 1]);
    if (product > diagonal[i] * diagonal[j]) {
      const int64_t small = diagonal[i] < diagonal[j] ? i : j, large = i + j - small;
      RAISE(sizes[small], diagonal[large] ? product / diagonal[large] : sqrt(product));
    }
  }
  AGREE(sizes);
  EACH_LIST {
    sizes[j] = sqrt(RECIPROCAL(sizes[j]));
    m->row_scales[j] *= sizes[j], m->column_scales[j] *= sizes[j], DIAGONAL *= sizes[j] * sizes[j];
  }
  EACH_LIST EACH_PAIR {
    const double both = sizes[m->rows[e]] * sizes[j];
    const double difference = (pairs[2 * e] *= both) - (pairs[2 * e + 1] *= both);
    RAISE(skew, difference);
  }
  LARGEST(m->reduce, &skew, 1);
  return skew;
}

/* Scale the largest entry of each row, and then of each column, to one. Return the smallest
   diagonal entry that is not zero. */
static double equilibrate(const Matrix* m) {
  double *pairs = m->pairs, *left = m->row_scales, *right = m->column_scales, smallest = 1;
  EACH_LIST left[j] = right[j] = 0;
  EACH_LIST {
    if (j == m->own) AGREE(left);
    double own = fabs(DIAGONAL);
    EACH_PAIR RAISE(left[m->rows[e]], pairs[2 * e]), RAISE(own, pairs[2 * e + 1]);
    left[j] = RECIPROCAL(own > left[j] ? own : left[j]);
  }
  EACH_LIST {
    if (j == m->own) AGREE(right);
    double own = fabs(DIAGONAL * left[j]);
    EACH_PAIR {
      RAISE(own, pairs[2 * e] * left[m->rows[e]]);
      RAISE(right[m->rows[e]], pairs[2 * e + 1] * left[j]);
    }
    right[j] = RECIPROCAL(own > right[j] ? own : right[j]);
  }
  EACH_LIST {
    const double own = fabs(DIAGONAL *= left[j] * right[j]);
    if (own && own < smallest) smallest = own;
    EACH_PAIR {
      pairs[2 * e] *= left[m->rows[e]] * right[j];
      pairs[2 * e + 1] *= left[j] * right[m->rows[e]];
    }
  }
  double negative = -smallest;
  LARGEST(m->reduce, &negative, 1);
  return -negative;
}

/* Take new entries and scale them. `limits` holds the difference up to which a pair is symmetric,
   which this makes negative if one is not, and the smallest diagonal to leave as it is. `scales`
   has room for those of the rows and of the columns, and for as much again. */
void load(int64_t size, int64_t own, Reduce reduce, const int32_t* first, const int32_t* rows,
          double* pairs, double* scales, double* limits, int64_t entries, const int32_t* targets,
          const void* values, int64_t bytes) {
  const Matrix m = {size, own, reduce, first, rows, pairs, scales, scales + size};
  if (limits[0] >= 0) {
    fill(&m, entries, targets, values, bytes);
    if (scale_by_pivots(&m, scales + 2 * size, scales + 3 * size) <= limits[0]) return;
    limits[0] = -1;
  }
  fill(&m, entries, targets, values, bytes);
  if (equilibrate(&m) < limits[1]) scale_by_pivots(&m, scales + 2 * size, scales + 3 * size);
}

/* Add the product of the first `size` lists with x to y. */
void multiply(int64_t size, const int32_t* first, const int32_t* rows, const double* pairs,
              const double* x, double* y) {
  for (int64_t j = 0; j < size; ++j) {
    double sum = 0;
    ROLLED (int64_t e = first[j]; e < first[j + 1]; ++e)
      y[rows[e]] += pairs[2 * e] * x[j], sum += pairs[2 * e + 1] * x[rows[e]];
    y[j] += sum;
  }
}
