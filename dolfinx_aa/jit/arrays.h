/* Whole arrays, LANES numbers at a time. Places past the end read as zero and are not written. */
typedef double unaligned __attribute__((vector_size(8 * LANES), aligned(8)));
typedef float singles __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int32_t indices __attribute__((vector_size(4 * LANES), aligned(4)));

/* Lane by lane from a loaded vector: the one spelling that GCC 12 makes a single instruction. */
#define ITEM(lane, vector) vector[lane]
INLINE vd widen(const float* array) {
  const singles narrow = *(const singles*)array;
  return (vd)EACH(ITEM, narrow);
}

INLINE vi widen_indices(const int32_t* array) {
  const indices narrow = *(const indices*)array;
  return (vi)EACH(ITEM, narrow);
}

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
