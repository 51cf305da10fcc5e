/* A counting sort: list the places where each key stands. `first` comes in zeroed. */
void fill_buckets(int64_t count, int64_t places, const int32_t* keys, int32_t* first, int32_t* where) {
  for (int64_t p = 0; p < places; ++p) ++first[keys[p] + 2];
  for (int64_t k = 0; k < count; ++k) first[k + 2] += first[k + 1];
  for (int64_t p = 0; p < places; ++p) where[first[keys[p] + 1]++] = p;
}
