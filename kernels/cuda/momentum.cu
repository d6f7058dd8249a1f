#include "cuda/loops.h"

#include "momentum.h"
