/* Anderson's window in single precision, with every sum in double. A history holds CHUNK numbers
   of each of its `depth` slots in turn, so that a pass reads it front to back. `slots` lists the
   `count` slots in use, newest first. `weights` may be null. */
#define CHUNK 512
#define VECTORS (CHUNK / LANES)
#define GROUP 8 /* vectors whose sums stay in registers */
#define LINE 16 /* floats in a cache line */
#define NARROW(address, values) (*(singles*)(address) = __builtin_convertvector(values, singles))

/* Write `scale` times the change of the step to the newest slot. Add each slot's product with that
   one to out[slot], with the step to out[depth + slot], and the step's square to out[2·depth]. */
void products(int64_t size, int64_t depth, int64_t count, const int32_t* slots, const double* scale,
              const double* weights, const double* step, const double* old_step, float* history,
              double* out) {
  vd steps[VECTORS], changes[VECTORS], square = {0};
  for (int64_t first = 0; first < size; first += CHUNK, history += CHUNK * depth) {
    float* newest = history + CHUNK * slots[0];
    for (int64_t v = 0, i = first; v < VECTORS; ++v, i += LANES) {
      const vd weight = weights ? load(weights, i, size) : SPLAT(1.0), now = load(step, i, size);
      PREFETCH(step + i + CHUNK), PREFETCH(old_step + i + CHUNK);
      steps[v] = weight * now;
      square += steps[v] * steps[v];
      if (count) NARROW(newest + v * LANES, *scale * weight * (now - load(old_step, i, size)));
    }
    for (int v = 0; count && v < VECTORS; ++v) changes[v] = widen(newest + v * LANES);
    for (int j = 0; j < count; ++j) {
      const float* column = history + CHUNK * slots[j];
      vd with_change[4] = {0}, with_step[4] = {0};
      for (int v = 0; v < VECTORS; v += 4)
#pragma GCC unroll 4
        for (int k = 0; k < 4; ++k) {
          const float* part = column + (v + k) * LANES;
          if (k * LANES % LINE == 0) PREFETCH(part + CHUNK * depth);
          const vd values = widen(part);
          with_change[k] += values * changes[v + k], with_step[k] += values * steps[v + k];
        }
      out[slots[j]] += total(with_change[0] + with_change[1] + with_change[2] + with_change[3]);
      out[depth + slots[j]] += total(with_step[0] + with_step[1] + with_step[2] + with_step[3]);
    }
  }
  out[2 * depth] += total(square);
}

/* Least squares by Cholesky QR. The columns have half the digits of the arithmetic, so squaring
   them loses none. Those that depend on newer ones leave `slots`, which then ends in -1. */
void fit(int64_t depth, int64_t count, int32_t* slots, const double* sums, double* gram,
         double* mix) {
  const double independent = 1e-6;
  double R[count][count], rotated[count];
  for (int j = 0; j < count; ++j)
    gram[slots[0] * depth + slots[j]] = gram[slots[j] * depth + slots[0]] = sums[slots[j]];
  int rank = 0;
  for (int j = 0; j < count; ++j) {
    const int32_t slot = slots[j];
    double left = gram[slot * depth + slot], along_step = sums[depth + slot];
    for (int i = 0; i < rank; ++i) {
      double entry = gram[slots[i] * depth + slot];
      for (int k = 0; k < i; ++k) entry -= R[k][i] * R[k][rank];
      R[i][rank] = entry /= R[i][i];
      left -= entry * entry;
      along_step -= entry * rotated[i];
    }
    /* Each column is scaled to the step before it, so a tiny one is rounding error. */
    const double square = gram[slot * depth + slot];
    if (!(left > independent * independent * square && square > 1e-25)) continue;
    R[rank][rank] = sqrt(left);
    rotated[rank] = along_step / R[rank][rank];
    slots[rank++] = slot;
  }
  slots[rank] = -1;
  for (int i = rank - 1; i >= 0; --i) {
    for (int k = i + 1; k < rank; ++k) rotated[i] -= R[i][k] * mix[k];
    mix[i] = rotated[i] / R[i][i];
  }
}

/* Write `scale` times the change of the image to slot `newest`; out = image - history · mix. */
void combine(int64_t size, int64_t depth, int64_t count, const int32_t* slots, const double* scale,
             const double* weights, const double* image, const double* old_image, float* history,
             int64_t newest, const double* mix, double* out) {
  for (int64_t first = 0; first < size; first += CHUNK, history += CHUNK * depth) {
    for (int64_t v = 0, i = first; v < VECTORS; ++v, i += LANES) {
      const vd weight = weights ? load(weights, i, size) : SPLAT(1.0);
      PREFETCH(image + i + CHUNK), PREFETCH(old_image + i + CHUNK);
      const vd change = load(image, i, size) - load(old_image, i, size);
      NARROW(history + CHUNK * newest + v * LANES, *scale * weight * change);
    }
    for (int64_t v = 0; v < VECTORS; v += GROUP) {
      vd sums[GROUP] = {0};
      for (int j = 0; j < count; ++j) {
        const float* part = history + CHUNK * slots[j] + v * LANES;
#pragma GCC unroll 8
        for (int k = 0; k < GROUP; ++k) {
          if (k * LANES % LINE == 0) PREFETCH(part + k * LANES + CHUNK * depth);
          sums[k] += mix[j] * widen(part + k * LANES);
        }
      }
#pragma GCC unroll 8
      for (int k = 0; k < GROUP; ++k) {
        const int64_t i = first + (v + k) * LANES;
        if (weights) sums[k] /= load(weights, i, size);
        store(out, i, size, load(image, i, size) - sums[k]);
      }
    }
  }
}
