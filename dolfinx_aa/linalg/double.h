/* Put before dense.c for a factor in double precision. */
typedef double real;
typedef int64_t whole;
