#include "cuda/loops.h"

#include "resample.h"
