/* A loop over entities around FFCx's own kernel, with the arguments of a generated one.
   `scratch` begins with a Plan, which stand_in.py writes, and has room for one entity after it. */
#include <string.h>
#define ROLLED _Pragma("GCC unroll 1") for

typedef void (*Tabulate)(double*, const double*, const double*, const double*, const int32_t*,
                         const uint8_t*, void*);
/* As in statements.py, with -1 for no map. A linear form's trial space is one wide. */
typedef struct { int64_t map, width, block, signs; } Access;
typedef struct { int64_t tabulate, inputs; Access test, trial, input[]; } Plan;

INLINE const int32_t* row_of(const int32_t* const* maps, int64_t map, int64_t width, int64_t e) {
  return maps[map] + e * width;
}

/* Multiply `count` vectors, each `repeat` numbers to a degree of freedom, by the nodes' signs. */
static void change_signs(double* values, int64_t count, int64_t repeat, const Access* a,
                         const int32_t* signs) {
  ROLLED (; count--;)
    ROLLED (int64_t j = 0; j < a->width; ++j)
      ROLLED (int64_t k = 0; k < a->block * repeat; ++k) *values++ *= signs[j];
}

INLINE void gather(double* restrict to, const double* array, const int32_t* nodes, int64_t width,
                   int64_t block) {
  ROLLED (int64_t j = 0; j < width; ++j)
    for (int64_t k = 0; k < block; ++k) to[j * block + k] = array[nodes[j] * block + k];
}

INLINE void add_to_vector(double* restrict out, const double* A, const int32_t* nodes,
                          int64_t width, int64_t block) {
  ROLLED (int64_t j = 0; j < width; ++j)
    for (int64_t k = 0; k < block; ++k) out[nodes[j] * block + k] += A[j * block + k];
}

/* positions.c describes `halves` and `offsets`. */
INLINE void add_to_row(double* const* halves, const double* restrict A, const uint16_t* offsets,
                       int64_t width, int64_t block) {
  ROLLED (int64_t j = 0; j < width; ++j) {
    double* const to = halves[offsets[j] >> 15] + offsets[j];
    for (int64_t k = 0; k < block; ++k) to[k] += A[j * block + k];
  }
}

/* The usual block sizes become constants, which removes the innermost loop. */
#define BY_BLOCK(block, f, ...) \
  (block == 1 ? f(__VA_ARGS__, 1) : block == 2 ? f(__VA_ARGS__, 2) : \
   block == 3 ? f(__VA_ARGS__, 3) : f(__VA_ARGS__, block))

void assemble(int64_t groups, const int32_t* group, const int32_t* const* maps,
              const double* const* arrays, double* scratch, const double* c, void* out,
              const uint16_t* offsets) {
  const Plan* plan = (const Plan*)scratch;
  const Access test = plan->test, trial = plan->trial, *input = plan->input;
  const int64_t rows = test.width * test.block, columns = trial.width * trial.block;
  double* const A = (double*)(input + plan->inputs);
  double* const coordinates = A + rows * columns; /* the first input; the coefficients follow */
  for (; groups--; group += 6) {
    const uint8_t permutations[] = {group[4], group[5]};
    ROLLED (int64_t e = group[0]; e < group[1]; ++e) {
      double* to = coordinates;
      ROLLED (int64_t k = 0; k < plan->inputs; ++k) {
        const Access* a = input + k;
        if (a->map >= 0)
          BY_BLOCK(a->block, gather, to, arrays[k], row_of(maps, a->map, a->width, e), a->width);
        if (a->signs >= 0) change_signs(to, 1, 1, a, row_of(maps, a->signs, a->width, e));
        to += a->width * a->block;
      }
      memset(A, 0, sizeof(double) * rows * columns);
      ((Tabulate)plan->tabulate)(A, coordinates + 3 * input->width, c, coordinates, group + 2,
                                 permutations, 0);
      if (test.signs >= 0)
        change_signs(A, 1, columns, &plan->test, row_of(maps, test.signs, test.width, e));
      if (trial.signs >= 0)
        change_signs(A, rows, 1, &plan->trial, row_of(maps, trial.signs, trial.width, e));

      const int32_t* nodes = row_of(maps, test.map, test.width, e);
      if (trial.map < 0) BY_BLOCK(test.block, add_to_vector, out, A, nodes, test.width);
      else ROLLED (int64_t i = 0; i < test.width; ++i)
        ROLLED (int64_t r = 0; r < test.block; ++r)
          BY_BLOCK(trial.block, add_to_row, (double* const*)out + 2 * (nodes[i] * test.block + r),
                   A + (i * test.block + r) * columns, offsets + (e * test.width + i) * trial.width,
                   trial.width);
    }
  }
}
