/* A single-precision matrix in slices of 8 rows, stored column by column (sliced ELLPACK). */
#define SLICE 8
#define AHEAD 2048 /* entries to prefetch by, for a matrix that outgrows the cache */
typedef float slice __attribute__((vector_size(4 * SLICE), aligned(4)));

/* List the nodes that share a cell with each node, itself first, and the offset in that list of
   each pair of a cell's nodes. `first` and `where` sort the dofmap; `seen` comes in as -1. */
void couple(int64_t nodes, int64_t width, const int32_t* dofmap, const int32_t* first,
            const int32_t* where, int32_t* seen, int32_t* starts, int32_t* neighbours,
            uint16_t* offsets) {
  const uint32_t w = width;
  int32_t total = 0;
  for (int32_t n = 0; n < nodes; ++n) {
    const int32_t start = seen[n] = total;
    neighbours[total++] = n;
    for (int32_t k = first[n]; k < first[n + 1]; ++k) {
      const int32_t* cell = dofmap + where[k] / w * w;
      for (uint32_t j = 0; j < w; ++j) { /* no branch, as it could not be predicted */
        const int32_t is_new = seen[cell[j]] < start;
        const int32_t place = seen[cell[j]] + (-is_new & (total - seen[cell[j]]));
        neighbours[total] = cell[j];
        total += is_new;
        seen[cell[j]] = place;
        offsets[(int64_t)where[k] * w + j] = place - start;
      }
    }
    starts[n + 1] = total;
  }
}

/* Write the columns of all `block` components of each node. Padding stays column 0. */
void fill(int64_t nodes, int64_t block, const int32_t* starts, const int32_t* neighbours,
          const int32_t* row_starts, int32_t* columns) {
  for (int64_t row = 0; row < nodes * block; ++row) {
    int32_t* out = columns + row_starts[row];
    for (int32_t k = starts[row / block]; k < starts[row / block + 1]; ++k)
      for (int part = 0; part < block; ++part, out += SLICE) *out = neighbours[k] * block + part;
  }
}

/* y = Ax. `rows` names the row in each place of each slice. */
void multiply(int64_t slices, const int32_t* slice_starts, const int32_t* rows,
              const int32_t* columns, const float* values, const float* x, float* y) {
  for (int64_t s = 0; s < slices; ++s, rows += SLICE) {
    slice sums = {0};
    for (int32_t k = slice_starts[s]; k < slice_starts[s + 1]; k += SLICE) {
      const int32_t* c = columns + k;
      PREFETCH(c + AHEAD), PREFETCH(values + k + AHEAD);
      const slice at = {x[c[0]], x[c[1]], x[c[2]], x[c[3]], x[c[4]], x[c[5]], x[c[6]], x[c[7]]};
      sums += *(const slice*)(values + k) * at;
    }
    for (int l = 0; l < SLICE; ++l) y[rows[l]] = sums[l];
  }
}
