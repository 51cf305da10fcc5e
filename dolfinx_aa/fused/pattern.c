/* The compressed rows of a matrix that couples the nodes of each cell. */
#include <stdlib.h>

/* List, for each node, the places in the dofmap where it stands. `first` comes in zeroed. */
void invert(int64_t nodes, int64_t places, const int32_t* dofmap, int32_t* first, int32_t* where) {
  for (int64_t p = 0; p < places; ++p) ++first[dofmap[p] + 2];
  for (int64_t n = 0; n < nodes; ++n) first[n + 2] += first[n + 1];
  for (int64_t p = 0; p < places; ++p) where[first[dofmap[p] + 1]++] = p;
}

/* Write sorted rows, and the offset in its row of each pair of a cell's nodes.
   `seen` comes in as -1. Return the number of entries, or -1 if a row is too long. */
int64_t couple(int64_t nodes, int64_t width, const int32_t* dofmap, const int32_t* first,
               const int32_t* where, int32_t* seen, uint16_t* rank, int32_t* starts,
               int32_t* columns, uint16_t* offsets) {
  int64_t total = 0;
  const uint32_t w = width;
  for (int32_t n = 0; n < nodes; ++n) {
    int32_t* row = columns + total;
    int length = 1;
    row[0] = seen[n] = n; /* a node of no owned cell still needs its diagonal */
    for (int32_t k = first[n]; k < first[n + 1]; ++k) {
      const int32_t* cell = dofmap + where[k] / w * w;
      for (uint32_t j = 0; j < w; ++j) {
        row[length] = cell[j];
        length += seen[cell[j]] != n;
        seen[cell[j]] = n;
      }
    }
    if (length > UINT16_MAX) return -1;
    for (int i = 0; i < length; ++i) { /* counting has no branches to mispredict */
      int smaller = 0;
      for (int j = 0; j < length; ++j) smaller += row[j] < row[i];
      rank[row[i]] = smaller;
      row[length + smaller] = row[i];
    }
    for (int i = 0; i < length; ++i) row[i] = row[length + i];
    for (int32_t k = first[n]; k < first[n + 1]; ++k) {
      const int32_t* cell = dofmap + where[k] / w * w;
      for (uint32_t j = 0; j < w; ++j) offsets[(int64_t)where[k] * w + j] = rank[cell[j]];
    }
    starts[n + 1] = total += length;
  }
  return total;
}

/* Turn rows of nodes into rows of their `block` components. */
void unblock(int64_t nodes, int64_t block, const int32_t* starts, const int32_t* columns,
             int32_t* out_starts, int32_t* out_columns) {
  int64_t total = 0;
  for (int64_t row = 0; row < nodes * block; ++row) {
    for (int32_t k = starts[row / block]; k < starts[row / block + 1]; ++k)
      for (int part = 0; part < block; ++part) out_columns[total++] = columns[k] * block + part;
    out_starts[row + 1] = total;
  }
}
