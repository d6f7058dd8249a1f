#include "cuda/loops.h"

#include "splitting.h"
