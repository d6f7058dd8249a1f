#include "cuda/loops.h"

#include "patches.h"
