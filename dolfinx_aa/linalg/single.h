/* Put before dense.c for a factor in single precision. */
typedef float real;
typedef int32_t whole;
