/* Put before factor.c for a factor in single precision. */
typedef float real;
typedef int32_t whole;
