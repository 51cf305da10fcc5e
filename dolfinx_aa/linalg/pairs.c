/* A matrix in the order of elimination, as pairs (aᵢⱼ, aⱼᵢ) with i ≥ j, listed by j. Each j begins
   with its diagonal, as (aⱼⱼ, 0). It follows fronts.c. */
#define RAISE(largest, value) largest = fabs(value) > largest ? fabs(value) : largest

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

/* Sum entries into zeroed pairs, which have a spare number before them. */
void add_entries(int64_t entries, const int32_t* targets, const void* values, int64_t bytes,
                 double* spare) {
  ROLLED (int64_t e = 0; e < entries; ++e)
    spare[targets[e] + 1] += bytes == 4 ? ((const float*)values)[e] : ((const double*)values)[e];
}

/* The size to expect of each pivot: its diagonal entry, or what a larger one will add to it. */
void size_pivots(int64_t size, const int32_t* first, const int32_t* rows, const double* pairs,
                 const double* diagonal, double* pivots) {
  for (int64_t j = 0; j < size; ++j) ROLLED (int64_t e = first[j] + 1; e < first[j + 1]; ++e) {
    const int64_t i = rows[e];
    const double product = fabs(pairs[2 * e] * pairs[2 * e + 1]);
    if (product > diagonal[i] * diagonal[j]) {
      const int64_t small = diagonal[i] < diagonal[j] ? i : j, large = i + j - small;
      RAISE(pivots[small], diagonal[large] ? product / diagonal[large] : sqrt(product));
    }
  }
}

/* Multiply rows and columns. Then find the largest entry of each row, or of each column if
   `by_column`, and last the largest difference within a pair. `largest` comes in zeroed. */
void scale(int64_t size, const int32_t* first, const int32_t* rows, double* pairs,
           const double* left, const double* right, int64_t by_column, double* largest) {
  double skew = 0;
  for (int64_t j = 0; j < size; ++j) {
    double own = fabs(pairs[2 * (int64_t)first[j]] *= left[j] * right[j]);
    ROLLED (int64_t e = first[j] + 1; e < first[j + 1]; ++e) {
      const int64_t i = rows[e];
      const double below = pairs[2 * e] *= left[i] * right[j];
      const double above = pairs[2 * e + 1] *= left[j] * right[i];
      RAISE(largest[i], by_column ? above : below);
      RAISE(own, by_column ? below : above);
      RAISE(skew, below - above);
    }
    RAISE(largest[j], own);
  }
  largest[size] = skew;
}

/* Add the product with x to y. */
void multiply(int64_t size, const int32_t* first, const int32_t* rows, const double* pairs,
              const double* x, double* y) {
  for (int64_t j = 0; j < size; ++j) {
    double sum = 0;
    ROLLED (int64_t e = first[j]; e < first[j + 1]; ++e)
      y[rows[e]] += pairs[2 * e] * x[j], sum += pairs[2 * e + 1] * x[rows[e]];
    y[j] += sum;
  }
}
