/* The symbolic part of a multifrontal factorisation. It works on nodes, which are sets of unknowns
   with the same neighbours. Node `order[i]` is eliminated i-th, and `position` is the inverse of
   that. A root's parent is -1. */
#define ROLLED _Pragma("GCC unroll 1") for

/* For each row, over the columns that have a number: the sum of their random `marks`, the size of
   the diagonal entry, and the sum of all sizes. The three come in zeroed. */
void survey(int64_t entries, const int32_t* rows, const int32_t* columns, const void* values,
            int64_t bytes, const uint64_t* marks, uint64_t* sums, double* diagonal, double* sizes) {
  for (int64_t e = 0; e < entries;) {
    const int32_t i = rows[e];
    uint64_t sum = 0;
    double size = 0;
    ROLLED (; e < entries && rows[e] == i; ++e) {
      const double value = fabs(bytes == 4 ? ((const float*)values)[e] : ((const double*)values)[e]);
      if (columns[e] == i) diagonal[i] += value;
      else sum += marks[columns[e]];
      if (marks[columns[e]]) size += value;
    }
    sums[i] += sum, sizes[i] += size;
  }
}

/* The edges between nodes, from the one row that `speaks` for each. `seen` comes in as -1. */
void list_edges(int64_t entries, const int32_t* rows, const int32_t* columns, const char* speaks,
                const int32_t* node_of, int32_t* seen, int32_t* from, int32_t* to, int64_t* count) {
  ROLLED (int64_t e = 0; e < entries; ++e) {
    if (!speaks[rows[e]]) continue;
    const int32_t i = node_of[rows[e]], j = node_of[columns[e]];
    if (j >= 0 && seen[j] != i) seen[j] = from[*count] = i, to[(*count)++] = j;
  }
}

/* The sorted neighbours of each node in the pattern of A + Aᵀ. `ends` lists all rows and then
   all columns, `first` and `where` sort it, and `seen` comes in as -1. */
void connect(int64_t size, int64_t entries, const int32_t* ends, const int32_t* first,
             int32_t* where, int32_t* seen, int32_t* starts, int32_t* neighbours) {
  int32_t total = 0;
  ROLLED (int32_t i = 0; i < size; ++i) {
    ROLLED (int32_t k = first[i]; k < first[i + 1]; ++k) {
      const int32_t other = ends[where[k] < entries ? where[k] + entries : where[k] - entries];
      where[total] = other;
      total += seen[other] != i;
      seen[other] = i;
    }
    starts[i + 1] = total;
  }
  int32_t* next = seen; /* transposing a symmetric pattern sorts it */
  ROLLED (int32_t i = 0; i < size; ++i) next[i] = starts[i];
  ROLLED (int32_t i = 0; i < size; ++i)
    ROLLED (int32_t k = starts[i]; k < starts[i + 1]; ++k) neighbours[next[where[k]]++] = i;
}

/* The elimination tree, by Liu's algorithm, and the size of each subtree. */
void grow_tree(int64_t size, const int32_t* starts, const int32_t* neighbours,
               const int32_t* order, const int32_t* position, int32_t* shortcut, int32_t* parent,
               int32_t* subtree) {
  ROLLED (int32_t i = 0; i < size; ++i) {
    parent[i] = shortcut[i] = -1;
    subtree[i] = 1;
    ROLLED (int32_t k = starts[order[i]]; k < starts[order[i] + 1]; ++k)
      ROLLED (int32_t j = position[neighbours[k]], above; j >= 0 && j < i; j = above) {
        above = shortcut[j];
        shortcut[j] = i;
        if (above < 0) parent[j] = i, subtree[i] += subtree[j];
      }
  }
}

/* New numbers under which every subtree is a range that ends at its root. */
void postorder(int64_t size, const int32_t* parent, const int32_t* subtree, int32_t* free_below,
               int32_t* number) {
  int32_t free_for_roots = size;
  ROLLED (int32_t i = size - 1; i >= 0; --i) {
    int32_t* end = parent[i] < 0 ? &free_for_roots : free_below + parent[i];
    number[i] = free_below[i] = *end - 1;
    *end -= subtree[i];
  }
}

/* Advance `next` for each later unknown that a front touches, and write it there if `out` is set.
   The i-th node's unknowns begin at `first[i]`. */
void list_borders(int64_t size, const int32_t* starts, const int32_t* neighbours,
                  const int32_t* order, const int32_t* position, const int32_t* first,
                  const int32_t* front_of, const int32_t* parent, int32_t* reached, int64_t* next,
                  int32_t* out) {
  ROLLED (int32_t i = 0; i < size; ++i) {
    reached[front_of[i]] = i;
    ROLLED (int32_t k = starts[order[i]]; k < starts[order[i] + 1]; ++k) {
      if (position[neighbours[k]] > i) continue;
      ROLLED (int32_t f = front_of[position[neighbours[k]]]; reached[f] != i; f = parent[f]) {
        reached[f] = i;
        if (out) ROLLED (int32_t u = first[i]; u < first[i + 1]; ++u) out[next[f]++] = u;
        else next[f] += first[i + 1] - first[i];
      }
    }
  }
}

/* Group nodes into fronts. Some zeros are stored, as tiny fronts cannot fill a register. */
void group(int64_t size, const int32_t* first, const int32_t* parent, const int32_t* subtree,
           const int64_t* border, int32_t* front_of) {
  const int32_t dense_subtree = 16, dense_chain = 8, entries_per_zero = 4;
  int64_t pivots = first[1], zeros = 0;
  front_of[0] = 0;
  ROLLED (int32_t i = 1; i < size; ++i) {
    const int32_t above = parent[i - 1], own = first[i + 1] - first[i];
    const int64_t added = pivots * (border[i] + own - border[i - 1]);
    const int is_small =
        above >= 0 && first[above + 1] - first[above + 1 - subtree[above]] <= dense_subtree;
    const int is_cheap = !added || entries_per_zero * (zeros + added) <= pivots * border[i];
    const int joins = is_small || (above == i && (is_cheap || pivots + own <= dense_chain));
    front_of[i] = front_of[i - 1] + !joins;
    if (!joins) pivots = zeros = 0;
    else if (!is_small) zeros += added;
    pivots += own;
  }
}
