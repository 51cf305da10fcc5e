/* The vector work of conjugate gradients in single precision, with one pass for each reduction.
   Sums are carried to double precision now and then, or a long vector would lose its small terms. */
#define WIDE 8
#define RUN 1024
typedef float vf __attribute__((vector_size(4 * WIDE), aligned(4)));
#define AT(array) (*(vf*)(array + i))
#define EACH_VECTOR_OF_A_RUN \
  for (const int64_t end = i + RUN < size ? i + RUN : size; i + WIDE <= end; i += WIDE)

/* The inner product of a and scale * b. The scale keeps the terms in range. */
double scaled_dot(int64_t size, const float* a, const float* b, float scale) {
  int64_t i = 0;
  double total = 0;
  while (i + WIDE <= size) {
    vf sum = {0};
    EACH_VECTOR_OF_A_RUN sum += AT(a) * (scale * AT(b));
    for (int l = 0; l < WIDE; ++l) total += sum[l];
  }
  for (; i < size; ++i) total += a[i] * (scale * b[i]);
  return total;
}

/* The residual takes a step along J times the direction, and the solution along the direction.
   `sums` gets the residual's squared norms, with the weights and without. */
void step_along(int64_t size, const float* inverse_diagonal, const float* weights, float* x,
                float* r, const float* direction, double* sums, const float* image, float length) {
  int64_t i = 0;
  sums[0] = sums[1] = 0;
  while (i + WIDE <= size) {
    vf energy = {0}, squared = {0};
    EACH_VECTOR_OF_A_RUN {
      const vf left = AT(r) -= length * (AT(inverse_diagonal) * AT(image));
      AT(x) += length * AT(direction);
      squared += left * left, energy += AT(weights) * left * left;
    }
    for (int l = 0; l < WIDE; ++l) sums[0] += energy[l], sums[1] += squared[l];
  }
  for (; i < size; ++i) {
    const float left = r[i] -= length * (inverse_diagonal[i] * image[i]);
    x[i] += length * direction[i];
    sums[0] += weights[i] * left * left, sums[1] += left * left;
  }
}

/* direction = r + share * direction */
void turn(int64_t size, const float* r, float* direction, float share) {
  int64_t i = 0;
  for (; i + WIDE <= size; i += WIDE) AT(direction) = AT(r) + share * AT(direction);
  for (; i < size; ++i) direction[i] = r[i] + share * direction[i];
}
