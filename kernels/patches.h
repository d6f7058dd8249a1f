// Groups of similar patches (Dong, Shi, Li, Ma and Huang, 2014). A patch is named by its origin: the
// index of its top left pixel. A pixel has `parts` numbers: 1 if it is real, 2 if it is complex.
#pragma once
#include "tracking.h"

// distances[g, r, c] = the squared distance from patch references[g] to patch
// windows[g] + r * width + c. Here `planes` is (parts, height, width), so that c runs along memory.
KERNEL patch_distances(Real* distances, const Real* planes, const Index* references,
                       const Index* windows, Index groups, Index rows, Index columns, Index parts,
                       Index height, Index width, Index side) {
    for_each(groups * rows, [=](Index i) {
        Real* __restrict sums = distances + i * columns;
        const auto [g, r] = divide(i, rows);
        const Index reference = references[g], first = windows[g] + r * width;
        for (Index c = 0; c < columns; ++c) sums[c] = 0;
        for (Index part = 0; part < parts; ++part)
            for (Index y = 0; y < side; ++y)
                for (Index x = 0; x < side; ++x) {
                    const Real* __restrict pixels = planes + (part * height + y) * width + x;
                    const Real own = pixels[reference];
                    for (Index c = 0; c < columns; ++c)
                        sums[c] += (pixels[first + c] - own) * (pixels[first + c] - own);
                }
    });
}

// origins[g] = the reference, then its nearest candidates, by insertion into a sorted list.
// The sorted distances overwrite the start of each group's own, which has been read by then.
KERNEL nearest_patches(Real* distances, const Index* references, const Index* windows,
                       Index* origins, Index groups, Index rows, Index columns, Index width,
                       Index members) {
    for_each(groups, [=](Index g) {
        Real* sorted = distances + g * rows * columns;
        Index* chosen = origins + g * members;
        Index held = 0;
        for (Index r = 0; r < rows; ++r)
            for (Index c = 0; c < columns; ++c) {
                const Index origin = windows[g] + r * width + c;
                const Real distance = origin == references[g] ? Real(-1) : sorted[r * columns + c];
                if (held == members && distance >= sorted[members - 1]) continue;
                Index place = held < members ? held++ : members - 1;
                for (; place > 0 && sorted[place - 1] > distance; --place)
                    sorted[place] = sorted[place - 1], chosen[place] = chosen[place - 1];
                sorted[place] = distance, chosen[place] = origin;
            }
    });
}

// stack[g, m] = patch origins[g, m] less the group's mean patch, which goes to means[g].
KERNEL gather_patches(const Real* image, const Index* origins, Real* stack, Real* means,
                      Index groups, Index members, Index parts, Index width, Index side) {
    const Index line = side * parts, size = side * line;
    for_each(groups * side, [=](Index i) {
        const auto [g, y] = divide(i, side);
        for (Index x = 0; x < line; ++x) {
            const Real* pixels = image + y * width * parts + x;
            Real mean = 0;
            for (Index m = g * members; m < (g + 1) * members; ++m) mean += pixels[origins[m] * parts];
            mean /= Real(members);
            for (Index m = g * members; m < (g + 1) * members; ++m)
                stack[m * size + y * line + x] = pixels[origins[m] * parts] - mean;
            means[i * line + x] = mean;
        }
    });
}

// image += the patches of the stack, each with its mean; and coverage += how many there are.
// Every pixel gathers its own terms, so no atomics are needed.
// `entries` has a row (patch, group, origin) for each patch, sorted by origin, and `starts[o]` is
// the first row whose origin is o or more.
KERNEL add_patches(Real* image, Real* coverage, const Real* stack, const Real* means,
                   const Index* entries, const Index* starts, Index parts,
                   Index height, Index width, Index side) {
    for_each(height * width, [=](Index pixel) {
        const auto [y, x] = divide(pixel, width);
        const Index reach = x < side ? x : side - 1;
        Real first = 0, second = 0, total = 0;
        for (Index dy = 0; dy < side && dy <= y; ++dy) {
            const Index above = pixel - dy * width;
            for (Index e = starts[above - reach]; e < starts[above + 1]; ++e) {
                const Index* entry = entries + 3 * e;
                const Index within = dy * side + above - entry[2];
                const Real* own = stack + (entry[0] * side * side + within) * parts;
                const Real* mean = means + (entry[1] * side * side + within) * parts;
                first += own[0] + mean[0];
                if (parts == 2) second += own[1] + mean[1];
                total += 1;
            }
        }
        image[pixel * parts] += first;
        if (parts == 2) image[pixel * 2 + 1] += second;
        coverage[pixel] += total;
    });
}

// Follows each reference patch of frame `first` through the series, forwards and then backwards,
// by the shift of at most `reach` pixels that looks most like the frames just before it. Patches
// are compared at unit length, so that contrast is not taken for motion. `guide` is (frames,
// height, width), origins[g, t] counts from its start, and `looks` is (groups, side^2) of scratch.
KERNEL track_patches(const Real* guide, const Index* references, Index* origins, Real* looks,
                     Index groups, Index frames, Index first, Index height, Index width, Index side,
                     Index reach, Real faint, Real inertia, Real uptake) {
    for_each(groups, [=](Index g) {
        Real* look = looks + g * side * side;
        const auto [top, left] = divide(references[g], width);
        const auto each_pixel = [=](Index origin, auto body) {
            for (Index y = 0; y < side; ++y)
                for (Index x = 0; x < side; ++x) body(guide[origin + y * width + x], look[y * side + x]);
        };
        for (Index step = 1; step >= -1; step -= 2) {
            Real look2 = 0;
            for (Index i = 0; i < side * side; ++i) look[i] = 0;
            for (Index t = first; t >= 0 && t < frames; t += step) {
                const Index span = t == first ? 0 : reach;
                Real least = 0, best_gain = 0;
                Index best = -1;
                for (Index y = top - span; y <= top + span; ++y)
                    for (Index x = left - span; x <= left + span; ++x) {
                        if (y < 0 || x < 0 || y + side > height || x + side > width) continue;
                        const Index origin = (t * height + y) * width + x;
                        Real own2 = 0, overlap = 0;
                        each_pixel(origin, [&](Real v, Real seen) { own2 += v * v, overlap += v * seen; });
                        const Match match = patch_match(own2, overlap, look2, y - top, x - left, faint, inertia);
                        if (best < 0 || match.cost < least)
                            least = match.cost, best = origin, best_gain = match.gain;
                    }
                origins[g * frames + t] = best;
                const Real share = t == first ? Real(1) : uptake;
                look2 = 0;
                each_pixel(best, [&](Real v, Real& seen) {
                    seen += share * (best_gain * v - seen);
                    look2 += seen * seen;
                });
            }
        }
    });
}
