#include "cuda/loops.h"

#include "sparse_term.h"
