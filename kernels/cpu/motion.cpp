// The kernels of motion, which are shared with the GPU.
#include "cpu/loops.h"

#include "flow.h"
#include "resample.h"
#include "warp.h"
#include "warp_adjoint.h"
