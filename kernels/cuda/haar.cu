#include "cuda/loops.h"

#include "haar.h"
