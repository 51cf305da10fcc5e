/* Approximate minimum degree (Amestoy, Davis and Duff, SIAM J. Matrix Anal. Appl. 17, 1996), with
   weights. It follows fronts.c. PETSc offers this ordering only if it was built with SuiteSparse.

   An eliminated node becomes an element: the clique of its neighbours. A node's list holds its
   `elements` and then the nodes that it touches besides; an element's list holds its nodes. A dead
   list has no length, and a node that is gone has no weight. The nodes from `own` on count
   towards degrees, but are never eliminated. */
#define UNLINK(i) if (i < own) do { \
    if (before[i] < 0) heads[degree[i]] = after[i]; else after[before[i]] = after[i]; \
    if (after[i] >= 0) before[after[i]] = before[i]; } while (0)
#define LINK(i) if (i < own) do { \
    before[i] = -1, after[i] = heads[degree[i]], heads[degree[i]] = i; \
    if (after[i] >= 0) before[after[i]] = i; } while (0)
/* Each node heads a ring of those that are eliminated with it. */
#define MERGE(i, into) do { \
    const int32_t next = ring[into]; ring[into] = ring[i], ring[i] = next; \
    weight[i] = length[i] = 0; } while (0)

/* Close the gaps between the lists, and return where they end. */
static int32_t compact(int32_t size, int32_t* lists, int32_t end, int32_t* start, const int32_t* length) {
  ROLLED (int32_t i = 0; i < size; ++i)
    if (length[i]) {
      const int32_t place = start[i];
      start[i] = lists[place], lists[place] = ~i;
    }
  int32_t to = 0;
  ROLLED (int32_t from = 0; from < end;) {
    const int32_t i = ~lists[from++];
    if (i < 0) continue;
    lists[to] = start[i], start[i] = to++;
    ROLLED (int32_t k = 1; k < length[i]; ++k) lists[to++] = lists[from++];
  }
  return to;
}

/* `total` is the sum of the weights. `heads` comes in as -1, and `work` and `mark` as zero. */
void minimum_degree(int64_t size, int64_t own, int64_t total, const int32_t* starts,
                    const int32_t* neighbours, const int32_t* weights, int64_t room, int32_t* lists,
                    int32_t* heads, int32_t* work, int64_t* mark, int32_t* order) {
  int32_t *start = work, *length = work + size, *elements = work + 2 * size;
  int32_t *weight = work + 3 * size, *degree = work + 4 * size, *before = work + 5 * size;
  int32_t *after = work + 6 * size, *ring = work + 7 * size, *alike = work + 8 * size;
  int32_t *hash = work + 9 * size, end = 0, lowest = 0, last = own, staying = 0;
  ROLLED (int32_t i = 0; i < size; ++i) {
    /* A node that touches most others, such as a global multiplier, would be read at every step. */
    const int64_t count = starts[i + 1] - starts[i];
    if (count * count <= 100 * size) weight[i] = weights[i];
    else if (i < own) order[--last] = i;
    total -= weights[i] - weight[i], staying += i < own ? 0 : weight[i];
    alike[i] = -1;
  }
  ROLLED (int32_t i = 0; i < size; ++i) {
    if (!weight[i]) continue;
    start[i] = end, ring[i] = i;
    ROLLED (int32_t k = starts[i]; k < starts[i + 1]; ++k)
      if (neighbours[k] != i) degree[i] += weight[lists[end++] = neighbours[k]];
    length[i] = end - start[i];
    LINK(i);
  }
  for (int64_t stamp = 1, left = total; left > staying;) {
    while (heads[lowest] < 0) ++lowest;
    const int32_t p = heads[lowest];
    UNLINK(p);
    if (end + size > room) end = compact(size, lists, end, start, length);

    /* The new element, whose nodes are marked by a negative weight. */
    const int32_t begin = end;
    int32_t clique = 0;
    left -= weight[p], weight[p] = 0;
    ROLLED (int32_t k = 0; k <= elements[p]; ++k) {
      const int32_t e = k < elements[p] ? lists[start[p] + k] : p;
      ROLLED (int32_t m = e == p ? k : 0; m < length[e]; ++m) {
        const int32_t i = lists[start[e] + m];
        if (weight[i] <= 0) continue;
        clique += weight[i], weight[i] = -weight[i], lists[end++] = i;
        UNLINK(i);
      }
      length[e] = 0;
    }

    /* mark - stamp becomes the weight of an element's nodes that lie outside the new one. */
    ROLLED (int32_t m = begin; m < end; ++m)
      ROLLED (int32_t i = lists[m], k = 0; k < elements[i]; ++k) {
        const int32_t e = lists[start[i] + k];
        mark[e] = (mark[e] < stamp ? stamp + degree[e] : mark[e]) + weight[i];
      }
    ROLLED (int32_t m = begin; m < end; ++m) {
      const int32_t i = lists[m];
      int32_t *list = lists + start[i], kept = 0;
      int64_t outside = 0;
      uint32_t sum = 0;
      ROLLED (int32_t k = 0; k < elements[i]; ++k) {
        const int32_t e = list[k];
        if (length[e] && mark[e] > stamp) outside += mark[e] - stamp, sum += list[kept++] = e;
        else length[e] = 0;
      }
      const int32_t kept_elements = kept;
      ROLLED (int32_t k = elements[i]; k < length[i]; ++k)
        if (weight[list[k]] > 0) outside += weight[list[k]], sum += list[kept++] = list[k];
      if (!kept && i < own) {
        clique += weight[i], left += weight[i];
        MERGE(i, p);
        continue;
      }
      list[kept] = list[kept_elements], list[kept_elements] = p; /* p, or an element of p's, left */
      elements[i] = kept_elements + 1, length[i] = kept + 1;
      if (outside < degree[i]) degree[i] = outside;
      if (i < own) hash[i] = sum % (uint32_t)size, after[i] = alike[hash[i]], alike[hash[i]] = i;
    }
    stamp += total + 1;

    /* Merge the nodes whose lists have become the same. */
    ROLLED (int32_t m = begin; m < end; ++m) {
      if (!weight[lists[m]]) continue;
      ROLLED (int32_t i = alike[hash[lists[m]]]; i >= 0 && after[i] >= 0; i = after[i]) {
        if (!weight[i]) continue;
        ROLLED (int32_t k = 0; k < length[i]; ++k) mark[lists[start[i] + k]] = stamp;
        ROLLED (int32_t j = after[i]; j >= 0; j = after[j]) {
          if (length[j] != length[i]) continue;
          int32_t k = 0;
          ROLLED (; k < length[j] && mark[lists[start[j] + k]] == stamp;) ++k;
          if (k < length[j]) continue;
          weight[i] += weight[j];
          MERGE(j, i);
        }
        ++stamp;
      }
      alike[hash[lists[m]]] = -1;
    }

    int32_t to = begin;
    ROLLED (int32_t m = begin; m < end; ++m) {
      const int32_t i = lists[m];
      if (!weight[i]) continue;
      weight[i] = -weight[i], lists[to++] = i;
      degree[i] = (degree[i] + clique < left ? degree[i] + clique : left) - weight[i];
      if (degree[i] < lowest) lowest = degree[i];
      LINK(i);
    }
    start[p] = begin, length[p] = to - begin, degree[p] = clique, end = to;
    *order++ = p;
    ROLLED (int32_t i = ring[p]; i != p; i = ring[i]) *order++ = i;
  }
}
