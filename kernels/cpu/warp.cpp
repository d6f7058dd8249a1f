// `warp_cubic` for planes, with a voxel in each SIMD lane. A field is smooth, so the voxels of a pack
// read from nearly the same offset. They share one window that is wide enough for all, and each gives
// the weight 0 to what it does not need. So nothing is gathered.
#include "cpu/loops.h"

#include "interpolation.h"

namespace {

constexpr int MOST_TAPS = 12;                  // along an axis of a window. Past it, voxels go one by one
constexpr Real BEYOND = 12;                    // voxels that a position may lie outside of a plane
constexpr Index MARGIN = BEYOND + MOST_TAPS;  // columns on each side of it

template <int side>
constexpr int lane_across(int lane) {
    return lane ^ side;
}

template <int side = WIDTH / 2>
INLINE Real least(Lanes values) {
    const Lanes others = pick<lane_across<side>>(values, values);
    values = others < values ? others : values;
    if constexpr (side > 1) return least<side / 2>(values);
    return values[0];
}

// Along one axis, lane n reads `count` voxels from first + own[n].
struct Window {
    Lanes cubic[4], offsets;
    int first, count;

    // Past an edge, all voxels hold its value. So an offset need not stop there, and stays like the rest.
    INLINE void place(Lanes positions, Lanes own, Index size) {
        const Real last = size - 1;
        positions = positions > -BEYOND ? positions : Lanes{} - BEYOND;
        positions = positions < last + BEYOND ? positions : Lanes{} + (last + BEYOND);
        const Lanes whole = __builtin_convertvector(__builtin_convertvector(positions, LaneMask), Lanes);
        const Lanes before = whole > positions ? whole - 1 : whole;
        cubic_weights(positions > 0 && positions < last ? positions - before : Lanes{}, cubic);
        offsets = before - own - 1;
        first = int(least(offsets));
        count = 4 - int(least(-offsets)) - first;
    }

    // Each lane's own four weights, moved to their places among so many `taps`.
    INLINE void spread(Lanes* weights, const int taps) const {
        for (int tap = 0; tap < taps; ++tap) weights[tap] = tap < 4 ? cubic[tap] : Lanes{};
        for (int move = 1; move <= taps - 4; ++move) {
            const LaneMask moves = offsets >= Real(first + move);
            for (int tap = move + 3; tap >= move - 1; --tap)
                weights[tap] = !moves ? weights[tap] : tap < move ? Lanes{} : weights[tap - 1];
        }
    }
};

// One frame, with its real and imaginary parts apart, and its edge columns repeated.
template <int PARTS_OF_VOXEL>
class PaddedPlane {
  public:
    PaddedPlane(Index height, Index width)
        : height(height), width(width), pitch(width + 2 * MARGIN), values(PARTS_OF_VOXEL * height * pitch) {}

    void read(const Real* frame) {
        for (Index y = 0; y < height; ++y, frame += PARTS_OF_VOXEL * width) {
            Real* __restrict to = row(y);
            for (Index x = 0; x < width; ++x)
                for (int part = 0; part < PARTS_OF_VOXEL; ++part)
                    to[part * pitch + x] = frame[PARTS_OF_VOXEL * x + part];
            for (int part = 0; part < PARTS_OF_VOXEL; ++part, to += pitch) {
                std::fill_n(to - MARGIN, MARGIN, to[0]);
                std::fill_n(to + width, MARGIN, to[width - 1]);
            }
        }
    }

    // Lane n of each of the `sums` is for column x + n.
    INLINE void interpolate(const Window& down, const Window& across, Index x, Lanes* sums) {
        const int taps = std::max(down.count, across.count);
        if (taps == 4) return in_window(down, 4, across, 4, x, sums);
        if (taps == 5) return in_window(down, 5, across, 5, x, sums);
        if (taps == 6) return in_window(down, 6, across, 6, x, sums);
        if (taps <= MOST_TAPS) return in_window(down, down.count, across, across.count, x, sums);
        for (int lane = 0; lane < WIDTH; ++lane)
            for (int j = 0; j < 4; ++j) {
                const Real* from = row(Index(down.offsets[lane]) + j) + x + lane + Index(across.offsets[lane]);
                for (int k = 0; k < 4; ++k)
                    for (int part = 0; part < PARTS_OF_VOXEL; ++part)
                        sums[part][lane] += down.cubic[j][lane] * across.cubic[k][lane] * from[part * pitch + k];
            }
    }

  private:
    const Index height, width, pitch;
    std::vector<Real> values;

    INLINE Real* row(Index y) { return &values[within(y, height) * PARTS_OF_VOXEL * pitch + MARGIN]; }

    INLINE void in_window(const Window& down, int rows, const Window& across, int columns, Index x,
                          Lanes* sums) {
        Lanes of_rows[MOST_TAPS], of_columns[MOST_TAPS];
        down.spread(of_rows, rows), across.spread(of_columns, columns);
        for (int j = 0; j < rows; ++j) {
            const Real* from = row(down.first + j) + x + across.first;
            Lanes along[PARTS_OF_VOXEL] = {};
            for (int k = 0; k < columns; ++k)
                for (int part = 0; part < PARTS_OF_VOXEL; ++part)
                    along[part] += of_columns[k] * read_lanes(from + part * pitch + k);
            for (int part = 0; part < PARTS_OF_VOXEL; ++part) sums[part] += of_rows[j] * along[part];
        }
    }
};

INLINE void put(Real* out, Pack i, const Lanes* sums, bool add) {
    store(out, i, add ? load(out, i) + in_order(sums[0]) : in_order(sums[0]));
}

INLINE void put(Complex* out, Pack i, const Lanes* sums, bool add) {
    const Wide values = in_order(Wide{sums[0], sums[1]});
    store(out, i, add ? load(out, i) + values : values);
}

template <class Voxel>
void warp_planes(const Real* series, const Real* field, Voxel* out, Index frames, Index height,
                 Index width, bool add) {
    constexpr int PARTS_OF_VOXEL = sizeof(Voxel) / sizeof(Real);
    PaddedPlane<PARTS_OF_VOXEL> plane(height, width);
    const Index area = height * width, packs = (width + WIDTH - 1) / WIDTH;
    std::vector<Window> downs(packs), acrosses(packs);
    Lanes lanes{};
    for (int lane = 0; lane < WIDTH; ++lane) lanes[lane] = lane;
    for_each_task(frames, [&](Index frame) {
        plane.read(series + frame * area * PARTS_OF_VOXEL);
        for (Index y = 0; y < height; ++y) {
            // A row's windows come first, so that no load waits for its address.
            const Real* shifts = field + 2 * frame * area + y * width;
            for (Index n = 0; n < packs; ++n) {
                const Index x = std::min(n * WIDTH, width - WIDTH);
                const Lanes columns = Real(x) + lanes;
                downs[n].place(Real(y) + read_lanes(shifts + x), Lanes{}, height);
                acrosses[n].place(columns + read_lanes(shifts + area + x), columns, width);
            }
            for (Index n = 0; n < packs; ++n) {
                const Index x = std::min(n * WIDTH, width - WIDTH);
                const Pack below{width + x};
                prefetch(shifts, below), prefetch(shifts + area, below);
                prefetch(out + frame * area + y * width, below);
                Lanes sums[PARTS_OF_VOXEL] = {};
                plane.interpolate(downs[n], acrosses[n], x, sums);
                put(out, Pack{frame * area + y * width + x, int(n * WIDTH - x)}, sums, add);
            }
        }
    });
}

}  // namespace

// A plane is at least a pack wide.
KERNEL warp_cubic_planes(const Real* series, const Real* field, Real* out, Index parts, Index frames,
                         Index height, Index width, Index add) {
    if (parts == 1) warp_planes(series, field, out, frames, height, width, add);
    else warp_planes(series, field, reinterpret_cast<Complex*>(out), frames, height, width, add);
}
