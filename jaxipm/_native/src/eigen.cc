// The spectrum of a real symmetric matrix by implicit QL steps, or only its ends by bisection. LAPACK
// would wake BLAS's threads for every column of even a small one.
#include <numeric>
#include <vector>

#include "tridiagonal.h"

namespace jaxipm {
namespace {

// An eigenvalue takes two or three steps. This many mean that something is wrong.
constexpr int kMostSteps = 60;

template <class T>
struct Spectrum : Tridiagonal<T> {
  using Base = Tridiagonal<T>;
  using Base::n;
  // A step turns the rows i and i + 1 in their plane, for i from `end` - 1 down to `top`.
  struct Step {
    Size top, end;
  };
  struct Turn {
    T cosine, sine;
  };
  mutable std::vector<Step> steps{};
  mutable std::vector<Turn> turns{};
  mutable bool found = false;
  std::unique_ptr<Size[]> order = scratch<Size>(n);

  // Reads the lower triangle. The eigenvalues ascend.
  template <int B>
  INLINE void run(const T* lower, T* values, bool with_vectors) const {
    for (Size i = 0; i < n; ++i)
      for (Size j = 0; j < std::min(n, whole_lines<T>(i + 1)); ++j)
        this->matrix.data[i * this->stride + j] = j <= i ? lower[i * n + j] : lower[j * n + i];
    const T unit = this->template reduce<B>();
    if (!(found = !std::isnan(unit) && diagonalise(with_vectors))) return;
    const double* d = this->diagonal.get();
    std::iota(order.get(), order.get() + n, 0);
    std::sort(order.get(), order.get() + n, [&](Size i, Size j) { return d[i] < d[j]; });
    for (Size i = 0; i < n; ++i) values[i] = T(d[order[i]] * unit);
  }

  // Columns of the matrix whose rows are the eigenvectors: those of I, reflected and then turned.
  template <int B, int V>
  INLINE void strip(Size first, Size columns, T* vectors, T* room, T*) const {
    using Vector = typename Lanes<T, B>::Vector;
    constexpr Size lanes = Lanes<T, B>::count, width = V * lanes;
    std::fill_n(room, n * width, T(0));
    for (Size j = 0; j < columns; ++j) room[(first + j) * width + j] = 1;
    for (Size m = n - 1; m > 1; --m) {
      const T *normal = this->matrix.data + m * this->stride, factor = this->factors[m];
      if (factor == 0) continue;
      Vector along[V] = {}, row;
      for (Size i = 0; i < m; ++i)
#pragma GCC unroll 3
        for (int v = 0; v < V; ++v) {
          load(row, room + i * width + v * lanes);
          along[v] += row * normal[i];
        }
      for (Size i = 0; i < m; ++i) {
        const T weight = factor * normal[i];
#pragma GCC unroll 3
        for (int v = 0; v < V; ++v) {
          load(row, room + i * width + v * lanes);
          store<Vector>(row - along[v] * weight, room + i * width + v * lanes);
        }
      }
    }
    const Turn* turn = turns.data();
    for (const Step step : steps) {
      Vector lower[V], upper;
#pragma GCC unroll 3
      for (int v = 0; v < V; ++v) load(lower[v], room + step.end * width + v * lanes);
      for (Size i = step.end - 1; i >= step.top; --i) {
        const auto [cosine, sine] = *turn++;
#pragma GCC unroll 3
        for (int v = 0; v < V; ++v) {
          load(upper, room + i * width + v * lanes);
          store<Vector>(upper * sine + lower[v] * cosine, room + (i + 1) * width + v * lanes);
          lower[v] = upper * cosine - lower[v] * sine;
        }
      }
#pragma GCC unroll 3
      for (int v = 0; v < V; ++v) store(lower[v], room + step.top * width + v * lanes);
    }
    for (Size i = 0; i < n; ++i)
      scale<B>(0, columns, T(1), vectors + i * n + first, room + order[i] * width);
  }

  // Chases a bulge up from the first negligible entry, with Wilkinson's shift.
  INLINE bool diagonalise(bool recording) const {
    constexpr double eps = Base::kEps;
    double *d = this->diagonal.get(), *e = this->beside.get();
    const auto negligible = [&](Size i) {
      return std::abs(e[i]) <= eps / 2 * (std::abs(d[i]) + std::abs(d[i + 1])) + eps * eps * eps;
    };
    steps.clear(), turns.clear();
    turns.reserve(recording ? 3 * n * n / 2 : 0);
    for (Size top = 0, tries = 0; top < n; ++tries) {
      Size end = top;
      while (end < n - 1 && !negligible(end)) ++end;
      if (end == top) {
        ++top, tries = 0;
        continue;
      }
      if (tries > kMostSteps) return false;
      if (recording) steps.push_back({top, end}), turns.resize(turns.size() + end - top);
      Turn* turn = turns.data() + turns.size() - (recording ? end - top : 0);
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
        if (recording) *turn++ = {T(cosine), T(sine)};
      }
      d[top] -= moved, e[top] = pivot, e[end] = 0;
    }
    return std::all_of(d, d + n, [](double value) { return std::isfinite(value); });
  }
};

// The least and the greatest eigenvalue of a packed matrix, with row and column i times weights[i].
template <class T>
struct Ends : Tridiagonal<T> {
  using Base = Tridiagonal<T>;
  using Base::n;

  template <int B>
  INLINE void run(const T* packed, const T* weights, T* ends) const {
    unpack<B>(n, packed, this->stride, this->matrix.data);
    for (Size i = 0; i < n; ++i) {
      T* row = this->matrix.data + i * this->stride;
      for (Size j = 0; j < std::min(n, whole_lines<T>(i + 1)); ++j) row[j] *= weights[i] * weights[j];
    }
    const T unit = ends[0] = ends[1] = this->template reduce<B>();
    if (std::isnan(unit)) return;
    double least[2];
    bisect<B>(least);
    ends[0] = T(least[0] * unit), ends[1] = T(-least[1] * unit);
  }

  // For the matrix and its negative: the largest shift that leaves every pivot positive. Each lane
  // tries another.
  template <int B>
  INLINE void bisect(double* low) const {
    using Vector = typename Lanes<double, B>::Vector;
    constexpr Size lanes = Lanes<double, B>::count;
    const double *d = this->diagonal.get(), *e = this->beside.get();
    double bound = 0;
    for (Size i = 0; i < n; ++i)
      bound = std::max(bound, std::abs(d[i]) + std::abs(e[i]) + (i ? std::abs(e[i - 1]) : 0));
    Vector places;
    for (Size lane = 0; lane < lanes; ++lane) places[lane] = lane + 1;
    low[0] = low[1] = -bound;
    for (double width = 2 * bound; width > Base::kEps * bound;) {
      width /= lanes + 1;
      const Vector shifts[] = {low[0] + width * places, low[1] + width * places};
      Vector pivots[] = {d[0] - shifts[0], -d[0] - shifts[1]}, least[] = {pivots[0], pivots[1]};
      for (Size i = 1; i < n; ++i)
        for (int k = 0; k < 2; ++k) {
          pivots[k] = (k ? -d[i] : d[i]) - shifts[k] - e[i - 1] * e[i - 1] / pivots[k];
          least[k] = pivots[k] < least[k] ? pivots[k] : least[k];
        }
      for (int k = 0; k < 2; ++k)
        low[k] += width * sum_of_lanes<B, double>(least[k] > 0 ? Vector{} + 1 : Vector{});
    }
  }
};

template <class T>
void spectrum(const Call& call) {
  const Index* sizes = call.structure(2);
  const Size n = sizes[0], length = sizes[1] ? n * n : 0;
  const auto matrix = call.argument<T>(0, n * n, "matrix");
  const auto values = call.result<T>(0, n, "eigenvalues");
  const auto vectors = call.result<T>(1, length, "eigenvectors");
  call.spread(n ? call.members() : 0, n * n * (20 + n / 4.0), [&](Size begin, Size end) {
    const Spectrum<T> job{{n}};
    const Strips<T> strips{call, length ? n : 0};
    for (Size member = begin; member < end; ++member) {
      vectorised(job, matrix[member], values[member], length > 0);
      if (job.found) {
        strips.each(job, 5.0 * n * length, vectors[member]);
        continue;
      }
      std::fill_n(values[member], n, std::numeric_limits<T>::quiet_NaN());
      std::fill_n(vectors[member], length, std::numeric_limits<T>::quiet_NaN());
    }
  });
}

template <class T>
void spectrum_ends(const Call& call) {
  const Size n = call.structure(1)[0];
  require(n > 0, "an empty matrix has no eigenvalues");
  const auto packed = call.argument<T>(0, n * (n + 1) / 2, "matrix");
  const auto weights = call.argument<T>(1, n, "weights");
  const auto ends = call.result<T>(0, 2, "eigenvalues");
  call.spread(call.members(), n * (100 + n * (4 + n / 20.0)), [&](Size begin, Size end) {
    const Ends<T> job{{n}};
    for (Size member = begin; member < end; ++member)
      vectorised(job, packed[member], weights[member], ends[member]);
  });
}

}  // namespace
}  // namespace jaxipm

KERNEL(spectrum, 1, 2, 1)
KERNEL(spectrum_ends, 2, 1, 1)
