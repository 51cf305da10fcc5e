/* A matrix between the nodes of one rank's cells, in compressed rows of blocks. */

/* List the trial nodes that share a cell with each test node; with no `columns`, only count them.
   `first` and `where` sort the test nodes of the cells; `seen` comes in as -1. */
void list_neighbours(int64_t rows, const int32_t* first, const int32_t* where, int64_t height,
                     const int32_t* cells, int64_t width, int32_t* seen, int32_t* starts,
                     int32_t* columns) {
  int32_t total = 0;
  for (int32_t row = 0; row < rows; starts[++row] = total)
    for (int32_t k = first[row]; k < first[row + 1]; ++k)
      for (int64_t j = 0; j < width; ++j) {
        const int32_t node = cells[(uint32_t)where[k] / (uint32_t)height * width + j];
        if (seen[node] == row) continue;
        seen[node] = row;
        int32_t place = total++;
        if (!columns) continue;
        for (; place > starts[row] && columns[place - 1] > node; --place)
          columns[place] = columns[place - 1];
        columns[place] = node;
      }
}

/* For each pair of a cell's nodes, its place in the test node's row. */
void locate_pairs(int64_t count, const int32_t* rows, int64_t height, const int32_t* across,
                  int64_t width, const int32_t* starts, const int32_t* columns, uint16_t* places) {
  for (int64_t pair = 0; pair < count * height; ++pair) {
    const int32_t start = starts[rows[pair]], length = starts[rows[pair] + 1] - start;
    for (int64_t j = 0; j < width; ++j) {
      const int32_t node = across[pair / height * width + j];
      int32_t place = 0;
      for (int32_t left = length; left > 1; left -= left / 2) /* bisection with no branch */
        place += columns[start + place + left / 2] <= node ? left / 2 : 0;
      *places++ = place;
    }
  }
}

typedef struct {
  int64_t height, width, block_size;
  const int32_t *rows, *starts;
  const uint16_t* places;
} Pattern;

/* Add parts[k][e][i][j] to entry components[k] of the block at nodes i and j of cells[e]. */
void add_cells(const Pattern* p, int64_t count, const int32_t* cells, int64_t kinds,
               const int64_t* components, const double* parts, double* restrict values) {
  const int64_t size = count * p->height * p->width;
  for (int64_t e = 0; e < count; ++e)
    for (int64_t pair = cells[e] * p->height; pair < (cells[e] + 1) * p->height; ++pair) {
      double* row = values + (int64_t)p->starts[p->rows[pair]] * p->block_size;
      const uint16_t* places = p->places + pair * p->width;
#pragma GCC unroll 1
      for (int64_t j = 0; j < p->width; ++j) {
        double* block = row + places[j] * p->block_size;
#pragma GCC unroll 1
        for (int64_t k = 0; k < kinds; ++k) block[components[k]] += parts[k * size + j];
      }
      parts += p->width;
    }
}
