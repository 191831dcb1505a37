// The weighted Gram matrix of rows that fit in the cache together, as inner products. At this size,
// packing them all for a blocked product would take as long as the product.
#pragma once

#include "vectors.h"

namespace jaxipm {

template <class T>
struct SmallGram {
  // A strip has at most this many rows. Of this length, they stay in the first-level cache.
  static constexpr Size kStrip = 6, kLongest = 4096 / sizeof(T);
  // Beyond this many rows, they must be long enough to repay the sums across their lanes.
  static constexpr Size kFew = 48;
  // More multiplications than this repay several threads.
  static constexpr Size kMostWork = 1 << 23;
  Size n, m;

  bool suits() const { return m && m <= kLongest && n <= std::max(m, kFew) && n * n * m <= kMostWork; }

  template <int B>
  INLINE void run(const T* rows, const T* weights, T* out) const {
    if constexpr (B > sizeof(T))
      if (m < 2 * Lanes<T, B>::count) return run<B / 2>(rows, weights, out);
    using Vector = typename Lanes<T, B>::Vector;
    constexpr Size lanes = Lanes<T, B>::count;
    // As many sums as there are registers for.
    constexpr Size tall = B == 64 ? kStrip : 4, wide = B == 64 ? 4 : 3;
    // The last vector ends where the row does, and gives no weight to what the others have covered.
    const Size vectors = (m + lanes - 1) / lanes, covered = (vectors - 1) * lanes;
    const auto start = [&](Size v) { return std::min(v * lanes, m - lanes); };
    T last[lanes];
    for (Size lane = 0, p = m - lanes; lane < lanes; ++lane, ++p)
      last[lane] = p < covered ? 0 : weights[p];

    alignas(64) T strip[kStrip * kLongest];
    for (Size end = n; end > 0; end -= tall) {
      const Size top = end - tall;
      for (Size v = 0; v < vectors; ++v) {
        Vector weight, entries;
        load(weight, v + 1 < vectors ? weights + v * lanes : last);
#pragma GCC unroll 6
        for (Size a = 0; a < tall; ++a) {
          load(entries, rows + std::max<Size>(top + a, 0) * m + start(v));
          store<Vector>(entries * weight, strip + (v * tall + a) * lanes);
        }
      }
      for (Size j = 0; j < end; j += wide) {
        const T* right[wide];
#pragma GCC unroll 4
        for (Size b = 0; b < wide; ++b) right[b] = rows + std::min(j + b, end - 1) * m;
        Vector sums[tall][wide] = {};
        for (Size v = 0; v < vectors; ++v) {
          Vector entries[wide], weighted;
#pragma GCC unroll 4
          for (Size b = 0; b < wide; ++b) load(entries[b], right[b] + start(v));
#pragma GCC unroll 6
          for (Size a = 0; a < tall; ++a) {
            load(weighted, strip + (v * tall + a) * lanes);
#pragma GCC unroll 4
            for (Size b = 0; b < wide; ++b) sums[a][b] += weighted * entries[b];
          }
        }
#pragma GCC unroll 6
        for (Size a = 0; a < tall; ++a)
#pragma GCC unroll 4
          for (Size b = 0; b < wide; ++b)
            if (const Size i = top + a; j + b <= i)
              out[i * n + j + b] = out[(j + b) * n + i] = sum_of_lanes<B, T>(sums[a][b]);
      }
    }
  }
};

}  // namespace jaxipm
