#include "cuda/loops.h"

#include "concave.h"
