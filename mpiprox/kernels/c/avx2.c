/* The routines for processors with AVX2. */
#include "kernels.h"

#ifdef HAVE_X86_VARIANTS
#define WIDTH 4
#define TARGET __attribute__((target("avx2")))
#define TABLE avx2_kernels
#define NAME "avx2"
#include "routines.h"
#endif
