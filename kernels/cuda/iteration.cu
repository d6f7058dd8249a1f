// The library path of a default iteration. It is one unit, since each costs a start of the compiler.
#include "cuda/loops.h"

#include "coils.h"
#include "low_rank.h"
#include "momentum.h"
