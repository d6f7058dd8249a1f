// The kernels that are shared with the GPU.
#include "cpu/loops.h"

#include "coils.h"
#include "concave.h"
#include "coupling.h"
#include "haar.h"
#include "low_rank.h"
#include "momentum.h"
#include "patch_planes.h"
#include "patches.h"
#include "splitting.h"
