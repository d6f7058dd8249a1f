// How well a shifted patch matches the look that is being followed through time.
#pragma once
#include "numbers.h"

struct Match {
    Real cost;
    Real gain;  // brings the patch to about unit length
};

// From the patch's squared length, its inner product with the look, and the look's squared length.
INLINE Match patch_match(Real own2, Real overlap, Real look2, Index down, Index across, Real faint,
                         Real inertia) {
    const Real gain = 1 / (sqrt(own2) + faint), shift = sqrt(Real(down * down + across * across));
    const Real distance = gain * (gain * own2 - 2 * overlap) + look2;
    return {(distance + Real(1e-4)) * (1 + inertia * shift), gain};
}
