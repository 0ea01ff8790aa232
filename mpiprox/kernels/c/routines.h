/* Every routine, compiled once for each instruction set. The including file defines WIDTH (the
   doubles in a vector), TARGET (the function attribute), TABLE and NAME. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "vectors.h"

#include "philox.h"
#include "network_sums.h"
#include "separable.h"
#include "balls.h"
#include "slabs.h"
#include "duals.h"

const Kernels TABLE = {
    NAME, uniform, mix, separable_prox, separable_descend, separable_value, project_balls,
    sweep_balls, project_slabs, sweep_slabs, distances, multiply, largest_exponents, grid_sums,
    ascend_agreement, ascend_slabs, shift_by_duals, ascend_pooled, step_against,
};
