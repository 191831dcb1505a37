// The spectrum of a real symmetric matrix, by Householder reflections and implicit QL steps. LAPACK
// would wake BLAS's threads for every column of even a small one.
#include <cmath>
#include <limits>
#include <numeric>

#include "vectors.h"

namespace jaxipm {
namespace {

// An eigenvalue takes two or three steps. This many mean that something is wrong.
constexpr int kMostSteps = 60;

// Turns two rows in their plane, from entry i up to entry m.
template <int B, class T>
INLINE void rotate(Size i, Size m, T cosine, T sine, T* upper, T* lower) {
  for (; i + Lanes<T, B>::count <= m; i += Lanes<T, B>::count) {
    typename Lanes<T, B>::Vector a, b;
    std::memcpy(&a, upper + i, B);
    std::memcpy(&b, lower + i, B);
    const auto first = a * cosine - b * sine, second = a * sine + b * cosine;
    std::memcpy(upper + i, &first, B);
    std::memcpy(lower + i, &second, B);
    if constexpr (B == sizeof(T)) return;
  }
  if constexpr (B > sizeof(T)) rotate<B / 2>(i, m, cosine, sine, upper, lower);
}

template <class T>
struct Spectrum {
  static constexpr T kEps = std::numeric_limits<T>::epsilon();
  Size n;
  bool with_vectors;
  std::unique_ptr<T[]> reduced = scratch<T>(n * n), basis = scratch<T>(with_vectors ? n * n : 0);
  std::unique_ptr<T[]> factors = scratch<T>(n), pair = scratch<T>(2 * n);
  std::unique_ptr<double[]> diagonal = scratch<double>(n), beside = scratch<double>(n);
  std::unique_ptr<Size[]> order = scratch<Size>(n);

  // Reads the lower triangle. The eigenvalues ascend, and their vectors are rows.
  template <int B>
  INLINE void run(const T* matrix, T* values, T* vectors) const {
    const T unit = load(matrix);
    if (std::isfinite(unit)) tridiagonalise<B>();
    if (std::isfinite(unit) && with_vectors) accumulate<B>();
    if (!std::isfinite(unit) || !diagonalise<B>()) {
      std::fill_n(values, n, std::numeric_limits<T>::quiet_NaN());
      std::fill_n(vectors, with_vectors ? n * n : 0, std::numeric_limits<T>::quiet_NaN());
      return;
    }
    std::iota(order.get(), order.get() + n, 0);
    std::sort(order.get(), order.get() + n, [&](Size i, Size j) { return diagonal[i] < diagonal[j]; });
    for (Size i = 0; i < n; ++i) {
      values[i] = T(diagonal[order[i]] * unit);
      if (with_vectors) std::copy_n(&basis[order[i] * n], n, vectors + i * n);
    }
  }

  // Divides by a power of two near the largest entry, so that no square overflows, and returns it.
  T load(const T* matrix) const {
    T largest = std::numeric_limits<T>::min(), poison = 0;
    for (Size i = 0; i < n; ++i)
      for (Size j = 0; j <= i; ++j) {
        largest = std::max(largest, std::abs(matrix[i * n + j]));
        poison += 0 * matrix[i * n + j];
      }
    if (std::isnan(poison)) return poison;
    const double unit = std::ldexp(1.0, std::min(std::ilogb(largest), 1000)), inverse = 1 / unit;
    for (Size i = 0; i < n; ++i)
      for (Size j = 0; j <= i; ++j)
        reduced[i * n + j] = reduced[j * n + i] = T(matrix[i * n + j] * inverse);
    return T(unit);
  }

  // Leaves in row k, after the diagonal, the v of the reflection I - factors[k] v vᵀ.
  template <int B>
  INLINE void tridiagonalise() const {
    for (Size k = 0; k < n; ++k) {
      const Size m = n - k - 1;
      T *v = &reduced[k * (n + 1)] + 1, tail = 0;
      diagonal[k] = v[-1], beside[k] = m ? v[0] : 0, factors[k] = 0;
      if (m > 1) subtract_dots<B, 1>(1, m, v, 0, v, &tail);
      if (-tail < std::numeric_limits<T>::min() / kEps) continue;
      const T length = std::copysign(std::sqrt(v[0] * v[0] - tail), v[0]), head = v[0] + length;
      beside[k] = -length, factors[k] = head / length;
      scale<B>(1, m, 1 / head, v);
      v[0] = 1;

      // The rest loses v wᵀ + w vᵀ.
      T *rest = v + n, *w = pair.get() + n, along = 0;
      std::copy_n(v, m, pair.get());
      std::fill_n(w, m, T(0));
      Size i = 0;
      for (; i + kTile <= m; i += kTile) subtract_columns<B, kTile>(0, m, rest + i * n, n, v + i, w);
      for (; i < m; ++i) subtract_columns<B, 1>(0, m, rest + i * n, n, v + i, w);
      scale<B>(0, m, -factors[k], w);
      subtract_dots<B, 1>(0, m, w, 0, v, &along);
      along *= -factors[k] / 2;
      subtract_columns<B, 1>(0, m, v, 0, &along, w);
      for (i = 0; i < m; ++i) {
        const T weights[] = {w[i], v[i]};
        subtract_columns<B, 2>(0, m, pair.get(), n, weights, rest + i * n);
      }
    }
  }

  // The product of the reflections, last first.
  template <int B>
  INLINE void accumulate() const {
    std::fill_n(basis.get(), n * n, T(0));
    for (Size k = n - 1; k >= 0; --k) {
      basis[k * (n + 1)] = 1;
      const T* v = &reduced[k * (n + 1)] + 1;
      for (Size i = k + 1; i < n && factors[k] != 0; ++i) {
        T *row = &basis[i * n + k + 1], along = 0;
        subtract_dots<substitution_bytes(B), 1>(0, n - k - 1, row, 0, v, &along);
        along *= -factors[k];
        subtract_columns<B, 1>(0, n - k - 1, v, 0, &along, row);
      }
    }
  }

  // Chases a bulge up from the first negligible entry, with Wilkinson's shift.
  template <int B>
  INLINE bool diagonalise() const {
    double *d = diagonal.get(), *e = beside.get();
    const auto negligible = [&](Size i) {
      return std::abs(e[i]) <= kEps / 2 * (std::abs(d[i]) + std::abs(d[i + 1])) + kEps * kEps * kEps;
    };
    for (Size top = 0, steps = 0; top < n; ++steps) {
      Size end = top;
      while (end < n - 1 && !negligible(end)) ++end;
      if (end == top) {
        ++top, steps = 0;
        continue;
      }
      if (steps > kMostSteps) return false;
      const double ratio = (d[top + 1] - d[top]) / (2 * e[top]);
      const double root = std::copysign(std::sqrt(ratio * ratio + 1), ratio);
      double pivot = d[end] - d[top] + e[top] / (ratio + root), sine = 1, cosine = 1, moved = 0;
      for (Size i = end - 1; i >= top; --i) {
        const double bulge = sine * e[i], kept = cosine * e[i];
        const double length = std::sqrt(bulge * bulge + pivot * pivot);
        e[i + 1] = length;
        sine = length > 0 ? bulge / length : 0, cosine = length > 0 ? pivot / length : 1;
        const double lower = d[i + 1] - moved, mixed = (d[i] - lower) * sine + 2 * cosine * kept;
        moved = sine * mixed;
        d[i + 1] = lower + moved;
        pivot = cosine * mixed - kept;
        if (with_vectors) rotate<B>(0, n, T(cosine), T(sine), &basis[i * n], &basis[(i + 1) * n]);
      }
      d[top] -= moved, e[top] = pivot, e[end] = 0;
    }
    return std::all_of(d, d + n, [](double value) { return std::isfinite(value); });
  }
};

template <class T>
void spectrum(const Call& call) {
  const Index* sizes = call.structure(2);
  const Size n = sizes[0];
  const bool with_vectors = sizes[1];
  const auto matrix = call.argument<T>(0, n * n, "matrix");
  const auto values = call.result<T>(0, n, "eigenvalues");
  const auto vectors = call.result<T>(1, with_vectors ? n * n : 0, "eigenvectors");
  call.spread(call.members(), n * n * (20 + n / 4.0), [&](Size begin, Size end) {
    const Spectrum<T> job{n, with_vectors};
    for (Size member = begin; member < end; ++member)
      vectorised(job, matrix[member], values[member], vectors[member]);
  });
}

}  // namespace
}  // namespace jaxipm

KERNEL(spectrum, 1, 2, 1)
