#include "cuda/loops.h"

#include "low_rank.h"
