/* The routines for any processor. */
#include "kernels.h"

#define WIDTH 2
#define TARGET
#define TABLE plain_kernels
#define NAME "plain"
#include "routines.h"
