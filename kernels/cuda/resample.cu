#include "cuda/loops.h"

#include "resample.h"
#include "warp_adjoint.h"
