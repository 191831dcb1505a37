// The weighted Gram matrix of a few rows, as inner products. At this size, packing the rows for a
// blocked product would take longer than the product.
#pragma once

#include "vectors.h"

namespace jaxipm {

template <class T>
struct SmallGram {
  // Up to this many rows, and entries: they must stay in the first-level cache.
  static constexpr Size kRows = 48, kEntries = 24576 / sizeof(T);
  // This many rows are taken at a time, on each side.
  static constexpr Size kGroup = 3;
  Size n, m;

  template <int B>
  INLINE void run(const T* rows, const T* weights, T* out) const {
    if constexpr (B > sizeof(T))
      if (m < 2 * Lanes<T, B>::count) return run<B / 2>(rows, weights, out);
    using Vector = typename Lanes<T, B>::Vector;
    constexpr Size lanes = Lanes<T, B>::count;
    // The last vector ends where the row does, and gives no weight to what the others have covered.
    const Size whole = m / lanes * lanes;
    T last[lanes];
    for (Size lane = 0, p = m - lanes; lane < lanes; ++lane, ++p)
      last[lane] = p < whole ? 0 : weights[p];

    for (Size i = 0; i < n; i += kGroup)
      for (Size j = 0; j <= i; j += kGroup) {
        const T *left[kGroup], *right[kGroup];
#pragma GCC unroll 3
        for (Size k = 0; k < kGroup; ++k) {
          left[k] = rows + std::min(i + k, n - 1) * m;
          right[k] = rows + std::min(j + k, n - 1) * m;
        }
        Vector sums[kGroup][kGroup] = {};
        for (Size p = 0; p < whole; p += lanes) add<B>(left, right, p, weights + p, sums);
        if (whole < m) add<B>(left, right, m - lanes, last, sums);
#pragma GCC unroll 3
        for (Size a = 0; a < kGroup; ++a)
#pragma GCC unroll 3
          for (Size b = 0; b < kGroup; ++b)
            if (i + a < n && j + b <= i + a)
              out[(i + a) * n + j + b] = out[(j + b) * n + i + a] = sum_of_lanes<B, T>(sums[a][b]);
      }
  }

 private:
  template <int B, class Vector>
  static INLINE void add(const T* const* left, const T* const* right, Size p, const T* weights,
                         Vector (&sums)[kGroup][kGroup]) {
    Vector weight, entries, weighted[kGroup];
    std::memcpy(&weight, weights, B);
#pragma GCC unroll 3
    for (Size a = 0; a < kGroup; ++a) {
      std::memcpy(&entries, left[a] + p, B);
      weighted[a] = entries * weight;
    }
#pragma GCC unroll 3
    for (Size b = 0; b < kGroup; ++b) {
      std::memcpy(&entries, right[b] + p, B);
#pragma GCC unroll 3
      for (Size a = 0; a < kGroup; ++a) sums[a][b] += weighted[a] * entries;
    }
  }
};

}  // namespace jaxipm
