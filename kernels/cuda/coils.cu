#include "cuda/loops.h"

#include "coils.h"
