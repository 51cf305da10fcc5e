/* Where the entries of element matrices lie in PETSc's AIJ arrays.

   A row has two halves: the columns that this rank owns, and the others. An offset is 16 bits: the
   half in the top one, and the place within it in the rest. One offset serves all components of a
   pair of nodes. `first` and `where` sort the entities' row nodes, with a missing node (-1) first. */
#include <string.h>
#define HALF 32768
typedef int (*SetValues)(void*, int32_t, const int32_t*, int32_t, const int32_t*, const double*, int);

static void sort(int32_t* values, int32_t count) {
  for (int32_t gap = count > 40 ? 13 : count > 12 ? 4 : 1; gap; gap /= 3)
    for (int32_t k = gap, m; k < count; ++k) {
      const int32_t value = values[k];
      for (m = k; m >= gap && values[m - gap] > value; m -= gap) values[m] = values[m - gap];
      values[m] = value;
    }
}

/* Give a new matrix its pattern, a whole row at a time. `seen` comes in as -1, and `zeros`,
   `list` and `columns` have room for any row. `*error` becomes PETSc's error code. */
void insert_zeros(SetValues set, void* matrix, int64_t mode, int64_t nodes, const int32_t* first,
                  const int32_t* where, int64_t height, int64_t row_block, const int32_t* global_rows,
                  const int32_t* column_nodes, int64_t width, int64_t block,
                  const int32_t* global_columns, int32_t* seen, int32_t* list, int32_t* columns,
                  const double* zeros, int32_t* error) {
  for (int32_t n = 0; n < nodes && !*error; ++n) {
    int32_t count = 0;
    for (int32_t k = first[n + 1]; k < first[n + 2]; ++k) {
      const int32_t* entity = column_nodes + (uint32_t)where[k] / (uint32_t)height * width;
      for (int64_t j = 0; j < width; ++j) {
        if (entity[j] < 0) continue;
        list[count] = global_columns[entity[j] * block];
        count += seen[entity[j]] != n;
        seen[entity[j]] = n;
      }
    }
    sort(list, count);
    for (int32_t k = 0; k < count; ++k)
      for (int part = 0; part < block; ++part) columns[k * block + part] = list[k] + part;
    if (count) *error = set(matrix, row_block, global_rows + n * row_block, count * block, columns, zeros, mode);
  }
}

/* Find the offsets. Half h of row r has the `lengths[2r + h]` local columns at `patterns[2r + h]`.
   `shift` is the trial space's first local column. `seen` comes in as -1. */
void locate(int64_t nodes, const int32_t* first, const int32_t* where, int64_t height,
            int64_t row_block, const int32_t* const* patterns, const int32_t* lengths,
            const int32_t* column_nodes, int64_t width, int64_t block, int64_t shift, int32_t* seen,
            uint16_t* place, uint16_t* offsets, int32_t* failed) {
  int32_t wrong = 0;
  for (int32_t n = 0; n < nodes; ++n) {
    if (first[n + 1] == first[n + 2]) continue;
    for (int64_t h = 0, r = 2 * n * row_block; h < 2; ++h, ++r) {
      wrong |= lengths[r] > HALF;
      for (int64_t other = r + 2; other < r + 2 * row_block; other += 2)
        wrong |= lengths[other] != lengths[r] || memcmp(patterns[other], patterns[r], 4 * lengths[r]);
      for (int32_t k = 0; k < lengths[r]; ++k) seen[patterns[r][k]] = n, place[patterns[r][k]] = h * HALF + k;
    }
    for (int32_t k = first[n + 1]; k < first[n + 2]; ++k) {
      const int32_t* entity = column_nodes + (uint32_t)where[k] / (uint32_t)height * width;
      for (int64_t j = 0; j < width; ++j) {
        if (entity[j] < 0) continue;
        const int64_t column = shift + entity[j] * block, last = column + block - 1;
        wrong |= (seen[column] != n) | (seen[last] != n) | (place[last] - place[column] != block - 1);
        offsets[(int64_t)where[k] * width + j] = place[column];
      }
    }
  }
  *failed |= wrong;
}
