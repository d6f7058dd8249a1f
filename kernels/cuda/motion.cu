#include "cuda/loops.h"

#include "flow.h"
#include "warp.h"
