/* Squared distances by field, with no temporary array. */
#define FIELDS_IN_REGISTERS 4

INLINE vd squared(const double* a, const double* b, int64_t i, int64_t size) {
  const vd value = b ? load(a, i, size) - load(b, i, size) : load(a, i, size);
  return value * value;
}

static double of_one_field(int64_t size, const double* a, const double* b) {
  vd sums[4] = {0}; /* several, so that the additions overlap */
  for (int64_t i = 0; i < size; i += 4 * LANES)
#pragma GCC unroll 4
    for (int k = 0; k < 4; ++k) sums[k] += squared(a, b, i + k * LANES, size);
  return total(sums[0] + sums[1] + sums[2] + sums[3]);
}

static void by_field(int64_t size, int64_t fields, const int32_t* labels, const double* a,
                     const double* b, double* out) {
  vd sums[FIELDS_IN_REGISTERS] = {0};
  int64_t i = 0;
  for (; fields <= FIELDS_IN_REGISTERS && i + LANES <= size; i += LANES) {
    const vi square = (vi)squared(a, b, i, i + LANES), label = widen_indices(labels + i);
#pragma GCC unroll 4
    for (int f = 0; f < FIELDS_IN_REGISTERS; ++f) sums[f] += (vd)(square & (label == f));
  }
  for (int f = 0; f < fields; ++f) out[f] = f < FIELDS_IN_REGISTERS ? total(sums[f]) : 0;
  for (; i < size; ++i) {
    const double value = b ? a[i] - b[i] : a[i];
    out[labels[i]] += value * value;
  }
}

/* `arrays` holds pairs (a, b); b may be null. `out` gets each field's ‖a - b‖² for each pair. */
void squares(int64_t size, int64_t fields, const int32_t* labels, int64_t pairs,
             const double* const* arrays, double* out) {
  for (; pairs--; arrays += 2, out += fields)
    if (fields == 1) *out = of_one_field(size, arrays[0], arrays[1]);
    else by_field(size, fields, labels, arrays[0], arrays[1], out);
}
