/* Reductions over the ranks that share a factor, in place. `reduce` is null on one rank.
   It sums numbers of so many bytes, or takes the largest of doubles if that is zero. */
typedef void (*Reduce)(void* values, int64_t count, int64_t bytes);
#define LARGEST(reduce, values, count) if (reduce) reduce(values, count, 0)
#define TOTAL(reduce, values, count) if (reduce) reduce(values, count, sizeof *(values))
