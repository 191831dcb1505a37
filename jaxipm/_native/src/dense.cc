// Dense Cholesky factors, triangular solves and Gram matrices. XLA's matrices are row-major, so the
// column-major loops see their transposes.
#include <cmath>
#include <limits>

#include "panel.h"

namespace jaxipm {
namespace {

// The side of a block: large enough for quick products, and small enough to stay in cache.
constexpr Size kBlock = 128;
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
struct Cholesky {
  Size n;
  std::unique_ptr<T[]> work = scratch<T>(whole_tiles(std::min(n, kBlock)) * n + kStrip * n);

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
      if (start) {
        pack_scaled(out, n, start, start, width, work.get());
        BlockProduct<T>{n - start, width, start, out + start, n, work.get(), panel, n}.subtract();
      }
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
    if (columns == 1) return vectorised(*this, lower, x);
    if (forward) halve(lower, n, 1, x, 0, n, false);
    if (backward) halve(lower, 1, n, x, 0, n, true);
  }

  // One right-hand side.
  template <int B>
  INLINE void run(const T* lower, T* x) const {
    constexpr int bytes = substitution_bytes(B);
    const Size odd = n % kTile;
    if (forward) {
      for (Size i = 0; i < odd; ++i) {
        for (Size p = 0; p < i; ++p) x[i] -= lower[i * n + p] * x[p];
        x[i] /= lower[i * n + i];
      }
      for (Size i = odd; i < n; i += kTile) {
        const T* rows = lower + i * n;
        subtract_dots<bytes, kTile>(0, i, rows, n, x, x + i);
        for (Size c = 0; c < kTile; ++c) {
          T sum = x[i + c];
          for (Size p = 0; p < c; ++p) sum -= rows[c * n + i + p] * x[i + p];
          x[i + c] = sum / rows[c * n + i + c];
        }
      }
    }
    if (backward) {
      for (Size i = n - kTile; i >= 0; i -= kTile) {
        const T* rows = lower + i * n;
        for (Size c = kTile - 1; c >= 0; --c) {
          T sum = x[i + c];
          for (Size p = kTile - 1; p > c; --p) sum -= rows[p * n + i + c] * x[i + p];
          x[i + c] = sum / rows[c * n + i + c];
        }
        subtract_columns<bytes, kTile>(0, i, rows, n, x + i, x);
      }
      for (Size i = odd - 1; i >= 0; --i) {
        x[i] /= lower[i * n + i];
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
    const Cholesky<T> job{n};
    for (Size member = begin; member < end; ++member) vectorised(job, matrix[member], lower[member]);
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
      std::copy_n(rhs[member], n * columns, x[member]);
      job.solve(lower[member], x[member]);
    }
  });
}

// One block of columns of the Gram matrix, from its diagonal down. `left` has n rows and k columns.
template <class T>
struct GramColumns {
  Size n, k;
  const T *left, *weights;
  T *right, *out;

  template <int B>
  INLINE void run(Size start) const {
    const Size width = std::min(kBlock, n - start), padded = whole_tiles(width);
    for (Size p = 0; p < k; ++p) {
      const T weight = weights[p];
      T* column = right + p * padded;
      for (Size j = padded - kTile; j < padded; ++j) column[j] = 0;
      scale<B>(0, width, -weight, column, left + p * n + start);
    }
    BlockProduct<T>{n - start, width, k, left + start, n, right, out + start * (n + 1), n}.subtract();
  }
};

template <class T>
void weighted_gram(const Call& call) {
  const Index* sizes = call.structure(2);
  const Size n = sizes[0], m = sizes[1];
  const auto all_rows = call.argument<T>(0, n * m, "matrix");
  const auto weights = call.argument<T>(1, m, "weights");
  const auto grams = call.result<T>(0, n * n, "result");
  // Long products are deep enough to repay BLAS, and short ones stay in cache.
  const Size depth = std::min(m, n > kBlock ? 4 * kBlock : kBlock);
  call.spread(call.members(), n * m * (2 + n / 16.0), [&](Size begin, Size end) {
    const auto left = scratch<T>(n * depth), right = scratch<T>(whole_tiles(std::min(n, kBlock)) * depth);
    const T* transposed = nullptr;
    for (Size member = begin; member < end; ++member) {
      T* out = grams[member];
      std::fill_n(out, n * n, T(0));
      for (Size first = 0; first < m; first += depth) {
        const Size k = std::min(depth, m - first);
        // Members that share a short matrix transpose it once.
        if (const T* rows = all_rows[member] + first; rows != transposed) {
          for (Size top = 0; top < n; top += kSquare)
            for (Size p = 0; p < k; ++p)
              for (Size i = top; i < std::min(top + kSquare, n); ++i) left[p * n + i] = rows[i * m + p];
          transposed = rows;
        }
        const GramColumns<T> job{n, k, left.get(), weights[member] + first, right.get(), out};
        for (Size start = 0; start < n; start += kBlock) vectorised(job, start);
      }
      below_diagonal(n, [&](Size i, Size j) { out[i * n + j] = out[j * n + i]; });
    }
  });
}

}  // namespace
}  // namespace jaxipm

KERNEL(cholesky, 1, 1, 2)
KERNEL(triangular_solve, 2, 1, 2)
KERNEL(weighted_gram, 2, 1, 2)
