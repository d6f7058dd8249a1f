#include "cuda/loops.h"

#include "patch_planes.h"
