/* A matrix's action from its tangent at the points, in single precision, one cell to a lane.
   action.py prepares the tables. */
#define BATCH 8
#define TILE 4
typedef float vf __attribute__((vector_size(4 * BATCH), aligned(4)));
typedef float quad __attribute__((vector_size(16)));
typedef double wide_quad __attribute__((vector_size(32), aligned(8)));
#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
typedef int32_t lanes __attribute__((vector_size(4 * BATCH)));
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (lanes){__VA_ARGS__})
#endif

typedef struct {
  int64_t nodes, block, bases;
  const int32_t* cells;
  const float* table;
} Side;

typedef struct {
  int64_t count, points, stored;
  const float* tangent;
  const int32_t* starts;
  const int32_t* terms;
  const float* weights;
  const double* scale;
  float* scratch;
} Action;

/* The tangent comes from memory. Each part of a batch asks for some of the next batch's. */
typedef struct {
  const char *next, *end;
} Ahead;

INLINE void fetch(Ahead* ahead, const int lines) {
  if (ahead->next >= ahead->end) return;
#pragma GCC unroll 8
  for (int k = 0; k < lines; ++k, ahead->next += 64) PREFETCH(ahead->next);
}

INLINE void tiles(Ahead* ahead, vf* restrict out, int64_t out_step, const float* table,
                  const vf* restrict in, int64_t rows, int64_t inner, const int components) {
  for (int64_t m = 0; m < rows; m += TILE) {
    vf sum[3][TILE] = {0};
    fetch(ahead, 6);
#pragma GCC unroll 1
    for (int64_t j = 0; j < inner; ++j, table += TILE)
#pragma GCC unroll 4
      for (int k = 0; k < TILE; ++k)
#pragma GCC unroll 3
        for (int c = 0; c < components; ++c) sum[c][k] += table[k] * in[c * inner + j];
#pragma GCC unroll 4
    for (int k = 0; k < TILE; ++k)
#pragma GCC unroll 3
      for (int c = 0; c < components; ++c) out[c * out_step + m + k] = sum[c][k];
  }
}

/* out[c][m] = sum of table[m][j] in[c][j]. The rows of both are padded to whole tiles. */
static void contract(Ahead* ahead, vf* out, const float* table, const vf* in, int64_t rows,
                     int64_t inner, int64_t components) {
  const int64_t step = (rows + TILE - 1) / TILE * TILE;
  if (components == 3) tiles(ahead, out, step, table, in, rows, inner, 3);
  else if (components == 2) tiles(ahead, out, step, table, in, rows, inner, 2);
  else for (int64_t c = 0; c < components; ++c)
    tiles(ahead, out + c * step, step, table, in + c * inner, rows, inner, 1);
}

/* Each row of `out` sums its terms: those with a factor at every point, then those with one and
   weights. A last tile spills into the next row, which is written afterwards. */
static void at_points(Ahead* ahead, const Action* a, vf* restrict out, const vf* restrict in,
                      const vf* tangent, int64_t rows) {
  for (int64_t row = 0; row < rows; ++row)
    for (int64_t q = 0; q < a->points; q += TILE) {
      vf sum[TILE] = {0};
      fetch(ahead, 3);
      const int32_t *start = a->starts + 2 * row, *term = a->terms + 3 * start[0];
#pragma GCC unroll 1
      for (; term < a->terms + 3 * start[1]; term += 3) {
        const vf *u = in + term[0] + q, *f = tangent + term[1] + q;
#pragma GCC unroll 4
        for (int k = 0; k < TILE; ++k) sum[k] += f[k] * u[k];
      }
#pragma GCC unroll 1
      for (; term < a->terms + 3 * start[2]; term += 3) {
        const vf *u = in + term[0] + q, f = tangent[term[1]];
#pragma GCC unroll 4
        for (int k = 0; k < TILE; ++k) sum[k] += f * (a->weights[term[2] + q + k] * u[k]);
      }
#pragma GCC unroll 4
      for (int k = 0; k < TILE; ++k) out[row * a->points + q + k] = sum[k];
    }
}

/* Four vectors, as two 4 by 4 matrices side by side. */
INLINE void transpose(vf* v) {
  const vf a = SHUFFLE(v[0], v[1], 0, 8, 1, 9, 4, 12, 5, 13);
  const vf b = SHUFFLE(v[0], v[1], 2, 10, 3, 11, 6, 14, 7, 15);
  const vf c = SHUFFLE(v[2], v[3], 0, 8, 1, 9, 4, 12, 5, 13);
  const vf d = SHUFFLE(v[2], v[3], 2, 10, 3, 11, 6, 14, 7, 15);
  v[0] = SHUFFLE(a, c, 0, 1, 8, 9, 4, 5, 12, 13);
  v[1] = SHUFFLE(a, c, 2, 3, 10, 11, 6, 7, 14, 15);
  v[2] = SHUFFLE(b, d, 0, 1, 8, 9, 4, 5, 12, 13);
  v[3] = SHUFFLE(b, d, 2, 3, 10, 11, 6, 7, 14, 15);
}

/* Four components of a node go together, whether it has so many or not. Values are taken relative
   to a cell's first node, so that a translation loses no digits. */
#define QUAD(array, l, j) *(wide_quad*)(array + (int64_t)cells[(l) * nodes + (j)] * block + first)

static void gather(Ahead* ahead, vf* restrict out, const int32_t* cells, int64_t nodes,
                   int64_t block, const double* x) {
  for (int64_t first = 0; first < block; first += 4) {
    wide_quad origin[BATCH] = {0};
#pragma GCC unroll 1
    for (int64_t j = 0; j < nodes; ++j) {
      vf v[4];
      fetch(ahead, 3);
#pragma GCC unroll 4
      for (int l = 0; l < 4; ++l) {
        const quad a = __builtin_convertvector(QUAD(x, l, j) - origin[l], quad);
        const quad b = __builtin_convertvector(QUAD(x, l + 4, j) - origin[l + 4], quad);
        v[l] = (vf){a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3]};
      }
      transpose(v);
#pragma GCC unroll 4
      for (int c = 0; c < 4; ++c)
        if (first + c < block) out[(first + c) * nodes + j] = v[c];
      if (!j) for (int l = 0; l < BATCH; ++l) origin[l] = QUAD(x, l, 0);
    }
  }
}

static void scatter(Ahead* ahead, double* y, const int32_t* cells, int64_t nodes, int64_t block,
                    const vf* in, double scale) {
  const int64_t step = (nodes + TILE - 1) / TILE * TILE;
  for (int64_t first = 0; first < block; first += 4) {
    wide_quad others[BATCH] = {0};
#pragma GCC unroll 1
    for (int64_t i = nodes - 1; i >= 0; --i) {
      vf v[4];
      fetch(ahead, 3);
#pragma GCC unroll 4
      for (int c = 0; c < 4; ++c) v[c] = first + c < block ? in[(first + c) * step + i] : (vf){0};
      transpose(v);
#pragma GCC unroll 8
      for (int l = 0; l < BATCH; ++l) {
        const vf both = v[l % 4];
        const int k = l / 4 * 4;
        const wide_quad value = scale * (wide_quad){both[k], both[k + 1], both[k + 2], both[k + 3]};
        QUAD(y, l, i) += i ? value : value - others[l];
        others[l] += value;
      }
    }
  }
}

/* The cells fill whole batches, and x and y have room for three more values. */
void add_action(const Action* a, const Side* test, const Side* trial, const double* x, double* y) {
  const int64_t inputs = trial->bases * a->points, outputs = test->bases * a->points;
  vf* given = (vf*)(((uintptr_t)a->scratch + 63) & -64);
  vf* values = given + trial->block * trial->nodes;
  vf* fluxes = values + trial->block * (inputs + TILE) + TILE;
  vf* sums = fluxes + test->block * outputs + TILE;
  for (int64_t e = 0; e < a->count; e += BATCH) {
    const vf* tangent = (const vf*)a->tangent + e / BATCH * a->stored;
    Ahead ahead = {(const char*)(tangent + a->stored), (const char*)(tangent + 2 * a->stored)};
    gather(&ahead, given, trial->cells + e * trial->nodes, trial->nodes, trial->block, x);
    contract(&ahead, values, trial->table, given, inputs, trial->nodes, trial->block);
    at_points(&ahead, a, fluxes, values, tangent, test->block * test->bases);
    contract(&ahead, sums, test->table, fluxes, test->nodes, outputs, test->block);
    scatter(&ahead, y, test->cells + e * test->nodes, test->nodes, test->block, sums, *a->scale);
  }
}
