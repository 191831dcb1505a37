// Dense Cholesky factors, triangular solves and Gram matrices. XLA's matrices are row-major, so the
// column-major loops see their transposes.
#include <cmath>
#include <limits>

#include "gram.h"
#include "outer.h"
#include "panel.h"

namespace jaxipm {
namespace {

// The side of a block: large enough for quick products, and small enough to stay in cache.
constexpr Size kBlock = 64;
// Up to this side, plain loops are quicker than setting up vectors.
constexpr Size kTiny = 4;
// The side of a square that is transposed within the first-level cache.
constexpr Size kSquare = 16;

// visit(i, j) for every j < i < n, in an order that suits both a matrix and its transpose.
template <class Visit>
INLINE void below_diagonal(Size n, const Visit& visit) {
  for (Size top = 0; top < n; top += kSquare)
    for (Size left = 0; left <= top; left += kSquare)
      for (Size i = top; i < std::min(top + kSquare, n); ++i)
        for (Size j = left; j < std::min(left + kSquare, i); ++j) visit(i, j);
}

template <class T>
INLINE void tiny_cholesky(Size n, const T* matrix, T* out) {
  bool definite = true;
  for (Size j = 0; j < n; ++j)
    for (Size i = j; i < n; ++i) {
      T sum = matrix[j * n + i];
      for (Size p = 0; p < j; ++p) sum -= out[i * n + p] * out[j * n + p];
      out[j * n + i] = 0;
      out[i * n + j] = i == j ? std::sqrt(sum) : sum / out[j * (n + 1)];
      if (i == j) definite &= sum > 0 && std::isfinite(sum);
    }
  if (!definite) std::fill_n(out, n * n, std::numeric_limits<T>::quiet_NaN());
}

template <class T>
struct Cholesky {
  const Call& call;
  Size n;
  std::unique_ptr<T[]> work = scratch<T>(kStrip * n);

  template <int B>
  INLINE void run(const T* matrix, T* out) const {
    for (Size j = 0; j < n; ++j) {
      std::fill_n(out + j * n, j, T(0));
      std::copy_n(matrix + j * n + j, n - j, out + j * n + j);
    }
    bool definite = true;
    auto watch = [&](Size, T pivot) {
      definite &= pivot > 0 && std::isfinite(pivot);
      return pivot;
    };
    for (Size start = 0; start < n && definite; start += kBlock) {
      const Size width = std::min(kBlock, n - start);
      T* panel = out + start * (n + 1);
      if (start)
        add_shared_out<T>(call, {n - start, width, start, out + start, 1, n, out, n + 1, -1, panel, n});
      factor_panel<B>(panel, n - start, width, n, work.get(), watch);
    }
    // From L and D, column-major, to L √D, row-major.
    T* roots = work.get();
    for (Size j = 0; j < n; ++j) {
      T& pivot = out[j * (n + 1)];
      roots[j] = pivot = definite ? std::sqrt(pivot) : std::numeric_limits<T>::quiet_NaN();
    }
    below_diagonal(n, [&](Size i, Size j) {
      out[i * n + j] = out[j * n + i] * roots[j];
      out[j * n + i] = 0;
    });
  }
};

// Solves with a row-major lower triangle, its transpose, or the one and then the other.
template <class T>
struct Triangular {
  Size n, columns;
  bool forward, backward;
  std::unique_ptr<T[]> packed = columns > 1 ? scratch<T>(whole_tiles(n) * (n / 2 + kTile)) : nullptr;

  void solve(const T* lower, T* x) const {
    if (n <= kTiny && columns <= kTiny) return tiny(lower, x);
    if (columns == 1) return vectorised(*this, lower, x);
    if (forward) halve(lower, n, 1, x, 0, n, false);
    if (backward) halve(lower, 1, n, x, 0, n, true);
  }

  void tiny(const T* lower, T* x) const {
    for (T* column = x; column != x + columns; ++column) {
      for (Size i = 0; forward && i < n; ++i) {
        T sum = column[i * columns];
        for (Size p = 0; p < i; ++p) sum -= lower[i * n + p] * column[p * columns];
        column[i * columns] = sum * (1 / lower[i * (n + 1)]);
      }
      for (Size i = n - 1; backward && i >= 0; --i) {
        T sum = column[i * columns];
        for (Size p = i + 1; p < n; ++p) sum -= lower[p * n + i] * column[p * columns];
        column[i * columns] = sum * (1 / lower[i * (n + 1)]);
      }
    }
  }

  // One right-hand side. Unlike a quotient, a reciprocal need not wait for the entries before it.
  template <int B>
  INLINE void run(const T* lower, T* x) const {
    constexpr int bytes = substitution_bytes(B);
    const Size odd = n % kTile;
    if (forward) {
      for (Size i = 0; i < odd; ++i) {
        for (Size p = 0; p < i; ++p) x[i] -= lower[i * n + p] * x[p];
        x[i] *= 1 / lower[i * n + i];
      }
      for (Size i = odd; i < n; i += kTile) {
        const T* rows = lower + i * n;
        subtract_dots<bytes, kTile>(0, i, rows, n, x, x + i);
        for (Size c = 0; c < kTile; ++c) {
          T sum = x[i + c];
          for (Size p = 0; p < c; ++p) sum -= rows[c * n + i + p] * x[i + p];
          x[i + c] = sum * (1 / rows[c * n + i + c]);
        }
      }
    }
    if (backward) {
      for (Size i = n - kTile; i >= 0; i -= kTile) {
        const T* rows = lower + i * n;
        for (Size c = kTile - 1; c >= 0; --c) {
          T sum = x[i + c];
          for (Size p = kTile - 1; p > c; --p) sum -= rows[p * n + i + c] * x[i + p];
          x[i + c] = sum * (1 / rows[c * n + i + c]);
        }
        subtract_columns<bytes, kTile>(0, i, rows, n, x + i, x);
      }
      for (Size i = odd - 1; i >= 0; --i) {
        x[i] *= 1 / lower[i * n + i];
        for (Size p = 0; p < i; ++p) x[p] -= lower[i * n + p] * x[i];
      }
    }
  }

  // Many: solves one half of the rows, subtracts its effect from the other half, and solves that.
  // Entry (i, p) of the triangle is at i * down + p * across.
  void halve(const T* triangle, Size down, Size across, T* x, Size begin, Size end, bool up) const {
    if (end - begin <= kTile) return vectorised(*this, triangle, down, across, x, begin, end, up);
    const Size middle = begin + whole_tiles((end - begin) / 2);
    const Size done = up ? middle : begin, k = up ? end - middle : middle - begin;
    const Size next = up ? begin : middle, count = end - begin - k, padded = whole_tiles(count);
    halve(triangle, down, across, x, done, done + k, up);
    for (Size p = 0; p < k; ++p)
      for (Size i = 0; i < padded; ++i)
        packed[p * padded + i] = i < count ? triangle[(next + i) * down + (done + p) * across] : 0;
    BlockProduct<T>{columns, count, k, x + done * columns, columns, packed.get(),
                    x + next * columns, columns, false}.subtract();
    halve(triangle, down, across, x, next, next + count, up);
  }

  template <int B>
  INLINE void run(const T* triangle, Size down, Size across, T* x, Size begin, Size end,
                  bool up) const {
    const Size first = up ? end - 1 : begin, step = up ? -1 : 1;
    for (Size i = first; begin <= i && i < end; i += step) {
      T* row = x + i * columns;
      for (Size p = first; p != i; p += step)
        subtract_columns<B, 1>(0, columns, x + p * columns, 0, triangle + i * down + p * across, row);
      scale<B>(0, columns, 1 / triangle[i * (down + across)], row);
    }
  }
};

template <class T>
void cholesky(const Call& call) {
  const Size n = call.structure(1)[0];
  const auto matrix = call.argument<T>(0, n * n, "matrix");
  const auto lower = call.result<T>(0, n * n, "factor");
  call.spread(call.members(), n * n * (4 + n / 32.0), [&](Size begin, Size end) {
    const Cholesky<T> job{call, n};
    for (Size member = begin; member < end; ++member)
      if (n <= kTiny) tiny_cholesky(n, matrix[member], lower[member]);
      else if (!spoils(matrix[member], lower[member], n * n))
        vectorised(job, matrix[member], lower[member]);
  });
}

template <class T>
void triangular_solve(const Call& call) {
  const Index* sizes = call.structure(4);
  const Size n = sizes[0], columns = sizes[1];
  const auto lower = call.argument<T>(0, n * n, "factor");
  const auto rhs = call.argument<T>(1, n * columns, "rhs");
  const auto x = call.result<T>(0, n * columns, "solution");
  call.spread(call.members(), n * n * (0.5 + columns / 8.0), [&](Size begin, Size end) {
    const Triangular<T> job{n, columns, bool(sizes[2]), bool(sizes[3])};
    for (Size member = begin; member < end; ++member) {
      if (spoils(lower[member], x[member], n * columns)) continue;
      std::copy_n(rhs[member], n * columns, x[member]);
      job.solve(lower[member], x[member]);
    }
  });
}

template <class T>
void weighted_gram(const Call& call) {
  const Index* sizes = call.structure(2);
  const Size n = sizes[0], m = sizes[1];
  const auto rows = call.argument<T>(0, n * m, "matrix");
  const auto weights = call.argument<T>(1, m, "weights");
  const auto grams = call.result<T>(0, n * n, "result");
  // A single product is cut into blocks as soon as that repays a second thread.
  const bool quick = n * n * m < 4 * kWorkPerThread * kDenseSpeedup;
  const bool whole = n <= kSide && (call.members() > 1 || quick);
  const bool few = SmallGram<T>{n, m}.suits();
  call.spread(call.members(), n * m * (1 + n / kDenseSpeedup / 2), [&](Size begin, Size end) {
    const auto room = whole && !few ? scratch<T>(OuterProduct<T>::workspace(n, m)) : nullptr;
    for (Size member = begin; member < end; ++member) {
      T* out = grams[member];
      if (!n || (m && spoils(weights[member], out, n * n))) continue;
      if (few) {
        vectorised(SmallGram<T>{n, m}, rows[member], weights[member], out);
        continue;
      }
      std::fill_n(out, n * n, T(0));
      const OuterProduct<T> product{n, n, m, rows[member], m, 1, weights[member], 1, 1, out, n};
      whole ? vectorised(product, 0, room.get()) : add_shared_out(call, product);
      below_diagonal(n, [&](Size i, Size j) { out[i * n + j] = out[j * n + i]; });
    }
  });
}

}  // namespace
}  // namespace jaxipm

KERNEL(cholesky, 1, 1, 2)
KERNEL(triangular_solve, 2, 1, 2)
KERNEL(weighted_gram, 2, 1, 2)
