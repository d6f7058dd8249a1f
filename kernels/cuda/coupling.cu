#include "cuda/loops.h"

#include "coupling.h"
