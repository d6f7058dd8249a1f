// `gradient_shares` and `descend` of momentum.h in one pass, for a series of planes.
// D^H (share * Dx) is a difference of fluxes, share * Dx. A voxel's flux is worked out once, and kept
// for the next voxel, row and frame, so the shares never go through memory.
#include "cpu/loops.h"

#include "descent.h"
#include "shrinkage.h"

namespace {

constexpr Index SIDE = 16;  // a task's rows and frames. It works out one more of each, for its fluxes

// The lane of the next element; past the last, the first of a second vector.
constexpr int lane_after(int lane) {
    return element_in(lane) + 1 == WIDTH ? WIDTH : element_in(element_in(lane) + 1);
}

// The fluxes of one row after another. Its width is at least that of a pack.
template <class Rule>
class Fluxes {
  public:
    Fluxes(const Complex* x, Grid grid, AxisWeights weights, Rule rule)
        : x(x), grid(grid), weights(weights), rule(rule), packs((grid.width + WIDTH - 1) / WIDTH),
          in_time((SIDE + 1) * packs), down(packs), outflows(packs), across(1 + grid.width) {}

    // body(number, pack) along a row that begins at `start`. The last pack overlaps the one before.
    template <class Body>
    INLINE void for_each_pack(Index start, Body body) const {
        for (Index n = 0; n + 1 < packs; ++n) body(n, Pack{start + n * WIDTH});
        body(packs - 1, Pack{start + grid.width - WIDTH, int(packs * WIDTH - grid.width)});
    }

    // Moves on to row y of a frame, which is number `place` in its task. Returns its Huber cost.
    INLINE Lanes take(Index frame, Index y, Index place) {
        const Index width = grid.width, area = grid.height * width, start = frame * area + y * width;
        const Index below = steps_at(y, grid.height, width, true).ahead;
        const Index later = steps_at(frame, grid.frames, area, grid.periodic_time).ahead;
        const Complex* const series = x;
        const auto [time2, space2] = weights;
        const Rule own_rule = rule;
        Wide *earlier = &in_time[place * packs], *above = down.data(), *outflow = outflows.data();
        Complex* beside = across.data();
        Lanes cost{};
        for_each_pack(start, [&, time2 = time2, space2 = space2](Index n, Pack i) {
            prefetch(series, i + later + 2 * width);
            const Wide here = load(series, i);
            const Wide right = n + 1 < packs ? load(series, i + 1) : wrapped(here, series[start]);
            const Wide dx = right - here, dy = load(series, i + below) - here;
            const Wide dt = load(series, i + later) - here;
            const Lanes magnitude2 = time2 * abs2(dt) + space2 * (abs2(dy) + abs2(dx));
            const Lanes share = own_rule.removed(magnitude2);
            cost += i.merge(own_rule.huber(magnitude2, share), Lanes{});
            const Lanes in_space = space2 * share;
            const Wide flux_x = in_space * dx, flux_y = in_space * dy, flux_t = (time2 * share) * dt;
            outflow[n] = (earlier[n] - flux_t) + (above[n] - flux_y) - flux_x;
            earlier[n] = flux_t, above[n] = flux_y;
            store(beside, Pack{i.first - start + 1}, flux_x);
        });
        beside[0] = beside[width];
        return cost;
    }

    void begin_at_open_end() { std::fill(in_time.begin(), in_time.end(), Wide{}); }

    // D^H (share * Dx) in pack n of the last row that was taken, which begins at this `column`.
    INLINE Wide roughness(Index n, Index column) const {
        return outflows[n] + load(across.data(), Pack{column});
    }

  private:
    const Complex* const x;
    const Grid grid;
    const AxisWeights weights;
    const Rule rule;
    const Index packs;
    std::vector<Wide> in_time, down, outflows;
    std::vector<Complex> across;  // from the column before the first

    static INLINE Wide wrapped(Wide last, Complex first) {
        return {pick<lane_after>(last.re, Lanes{} + first.re), pick<lane_after>(last.im, Lanes{} + first.im)};
    }
};

}  // namespace

// The depth is 1, and there is no second time axis. Sums: Re <x, normal / 2 - target>, and the Huber cost.
KERNEL descend_in_planes(Sums* sums, const Complex* x, Complex* normal, const Complex* target,
                         LATTICE_PARAMETERS, Real knee, Real p, Real stiffness, const Complex* behind,
                         Real push, Real step) {
    const Index bands = (height + SIDE - 1) / SIDE, runs = (frames + SIDE - 1) / SIDE;
    with_shrinkage(knee, p, [=](auto rule) {
        Fluxes fluxes(x, LATTICE, AXIS_WEIGHTS, rule);
        for_each_part(bands * runs, [&](Index part, Index task, Index last_task) {
            double misfit = 0, huber = 0;
            for (; task < last_task; ++task) {
                const Index top = task % bands * SIDE, bottom = std::min(height, top + SIDE);
                const Index first = task / bands * frames / runs, last = (task / bands + 1) * frames / runs;
                const bool has_earlier = first > 0 || periodic_time;
                if (!has_earlier) fluxes.begin_at_open_end();
                for (Index frame = first - has_earlier; frame < last; ++frame)
                    for (Index y = top - 1; y < bottom; ++y) {
                        const Lanes cost =
                            fluxes.take((frame + frames) % frames, y < 0 ? height - 1 : y, y - top + 1);
                        if (frame < first || y < top) continue;
                        const Index start = (frame * height + y) * width;
                        Lanes terms{};
                        fluxes.for_each_pack(start, [&](Index n, Pack i) {
                            prefetch(target, i + width), prefetch(behind, i + width), prefetch(normal, i + width);
                            const Wide smoothing = stiffness * fluxes.roughness(n, i.first - start);
                            terms += i.merge(step_down(x, normal, target, i, smoothing, {behind, push, step}), Lanes{});
                        });
                        misfit += lane_sum(terms), huber += lane_sum(cost);
                    }
            }
            sums[part] = {Real(misfit), Real(huber)};
        });
    });
}
