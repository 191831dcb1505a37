// Reduces a real symmetric matrix to a tridiagonal one by Householder reflections, last row first.
#pragma once

#include <limits>

#include "strips.h"

namespace jaxipm {

template <class T>
struct Tridiagonal {
  static constexpr T kEps = std::numeric_limits<T>::epsilon();
  Size n, stride = whole_lines<T>(n);
  // The caller fills in both triangles. Row m ends up as the v of the reflection I - factors[m] v vᵀ.
  Lines<T> matrix{n * stride}, work{3 * stride};
  std::unique_ptr<T[]> factors = scratch<T>(n);
  // beside[m] lies between the rows m and m + 1.
  std::unique_ptr<double[]> diagonal = scratch<double>(n), beside = scratch<double>(n);

  // Returns the unit that the result is in, which is NaN unless the matrix is finite.
  template <int B>
  INLINE T reduce() const {
    const T unit = normalise<B>();
    if (std::isnan(unit)) return unit;
    // Each reflection takes v wᵀ + w vᵀ from the rows before it, in the pass that finds the next w.
    T *w = work.data, *next = w + stride, *last = w + 2 * stride;
    std::fill_n(work.data, 3 * stride, T(0));
    beside[n - 1] = 0;
    for (Size m = n - 1; m >= 0; --m) {
      T* v = matrix.data + m * stride;
      const Size padded = whole_lines<T>(m + 1);
      subtract_columns<B, 1>(0, padded, last, 0, w + m, v);
      subtract_columns<B, 1>(0, padded, w, 0, last + m, v);
      diagonal[m] = v[m], factors[m] = 0;
      if (!m) break;
      std::fill(v + m, v + padded, T(0));
      reflect<B>(m, v);

      std::fill_n(next, padded, T(0));
      Size i = 0;
      constexpr int rows = std::min<int>(kTile, Lanes<T, B>::count);
      for (; i + rows <= m; i += rows) update_and_multiply<B, rows>(i, last, w, v, next);
      for (; i < m; ++i) update_and_multiply<B, 1>(i, last, w, v, next);
      T along = 0;
      scale<B>(0, padded, factors[m], next);
      subtract_dots<B, 1>(0, padded, next, 0, v, &along);
      along *= -factors[m] / 2;
      subtract_columns<B, 1>(0, padded, v, 0, &along, next);
      std::swap(w, next);
      last = v;
    }
    return unit;
  }

 private:
  // Divides by a power of two near the largest entry, so that no square overflows, and returns it.
  template <int B>
  INLINE T normalise() const {
    using Vector = typename Lanes<T, B>::Vector;
    Vector most = {}, poison = {}, entries;
    for (Size i = 0; i < n; ++i) {
      T* row = matrix.data + i * stride;
      std::fill(row + n, row + stride, T(0));
      for (Size j = 0; j <= i; j += Lanes<T, B>::count) {
        std::memcpy(&entries, row + j, B);
        poison += entries * T(0);
        entries = entries < 0 ? -entries : entries;
        most = entries > most ? entries : most;
      }
    }
    T largest = std::numeric_limits<T>::min();
    for (Size lane = 0; lane < Lanes<T, B>::count; ++lane) {
      if (std::isnan(poison[lane])) return poison[lane];
      largest = std::max(largest, most[lane]);
    }
    const T unit = std::ldexp(T(1), std::min(std::ilogb(largest), std::numeric_limits<T>::max_exponent - 3));
    for (Size i = 0; i < n; ++i) scale<B>(0, whole_lines<T>(i + 1), 1 / unit, matrix.data + i * stride);
    return unit;
  }

  // Turns a row into the v that leaves only the last of its m entries.
  template <int B>
  INLINE void reflect(Size m, T* v) const {
    const T pivot = v[m - 1];
    T tail = 0;
    v[m - 1] = 0, beside[m - 1] = pivot;
    subtract_dots<B, 1>(0, whole_lines<T>(m), v, 0, v, &tail);
    if (-tail < std::numeric_limits<T>::min() / kEps) return;
    const T length = std::copysign(std::sqrt(pivot * pivot - tail), pivot), head = pivot + length;
    beside[m - 1] = -length, factors[m] = head / length;
    scale<B>(0, whole_lines<T>(m), 1 / head, v);
    v[m - 1] = 1;
  }

  // Updates K rows, and adds their share of the matrix times v to `sum`. Only the lower triangle is
  // kept, but of whole squares of a vector's side, so that no vector needs a mask.
  template <int B, int K>
  INLINE void update_and_multiply(Size i, const T* last, const T* w, const T* v, T* sum) const {
    using Vector = typename Lanes<T, B>::Vector;
    constexpr Size lanes = Lanes<T, B>::count;
    const Size square = i / lanes * lanes;
    T *rows = matrix.data + i * stride, own[K][3];
    for (int k = 0; k < K; ++k) own[k][0] = w[i + k], own[k][1] = last[i + k], own[k][2] = v[i + k];
    Vector dots[K] = {};
    for (Size j = 0; j <= square; j += lanes) {
      Vector lasts, ws, vs, sums, entries;
      std::memcpy(&lasts, last + j, B), std::memcpy(&ws, w + j, B);
      std::memcpy(&vs, v + j, B), std::memcpy(&sums, sum + j, B);
#pragma GCC unroll 4
      for (int k = 0; k < K; ++k) {
        std::memcpy(&entries, rows + k * stride + j, B);
        entries = entries - lasts * own[k][0] - ws * own[k][1];
        std::memcpy(rows + k * stride + j, &entries, B);
        sums += entries * own[k][2];
        dots[k] += entries * vs;
      }
      if (j < square) std::memcpy(sum + j, &sums, B);
    }
#pragma GCC unroll 4
    for (int k = 0; k < K; ++k) sum[i + k] += sum_of_lanes<B, T>(dots[k]);
  }
};

}  // namespace jaxipm
