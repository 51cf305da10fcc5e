/* Whole arrays, LANES numbers at a time. Places past the end read as zero and are not written. */
typedef double unaligned __attribute__((vector_size(8 * LANES), aligned(8)));
#define ITEM(lane, array) (array)[lane]

INLINE vd load(const double* array, int64_t i, int64_t size) {
  if (__builtin_expect(i + LANES <= size, 1)) return *(const unaligned*)(array + i);
  double part[LANES] = {0};
  for (int l = 0; i + l < size; ++l) part[l] = array[i + l];
  return *(const unaligned*)part;
}

INLINE void store(double* array, int64_t i, int64_t size, vd values) {
  if (__builtin_expect(i + LANES <= size, 1)) *(unaligned*)(array + i) = values;
  else for (int l = 0; i + l < size; ++l) array[i + l] = values[l];
}

INLINE double total(vd values) {
  double sum = 0;
  for (int l = 0; l < LANES; ++l) sum += values[l];
  return sum;
}
