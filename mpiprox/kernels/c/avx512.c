/* The routines for processors with AVX-512. */
#include "kernels.h"

#ifdef HAVE_X86_VARIANTS
#define WIDTH 8
#define TARGET __attribute__((target("avx512f")))
#define TABLE avx512_kernels
#define NAME "avx512"
#include "routines.h"
#endif
