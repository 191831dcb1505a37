// Dense loops over column-major blocks, for vectors of B bytes, and the choice of B at run time.
#pragma once

#include <cmath>
#include <cstring>

#include "call.h"

// Inlining is what compiles a loop for the instructions of the function that `vectorised` picks.
#define INLINE inline __attribute__((always_inline))

namespace jaxipm {

#if defined(__x86_64__)
template <class Job, class... Args>
__attribute__((target("avx512f,avx512vl,avx512dq,avx2,fma"))) void with_avx512(const Job& job,
                                                                               Args... args) {
  job.template run<64>(args...);
}

template <class Job, class... Args>
__attribute__((target("avx2,fma"))) void with_avx2(const Job& job, Args... args) {
  job.template run<32>(args...);
}
#endif

// The tests lower this, to reach the loops that older processors run.
#ifndef WIDEST_VECTOR
#define WIDEST_VECTOR 64
#endif

// job.run<B>(args...), with the widest vectors that this processor has.
template <class Job, class... Args>
void vectorised(const Job& job, Args... args) {
#if defined(__x86_64__)
  if constexpr (WIDEST_VECTOR >= 64)
    if (__builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq"))
      return with_avx512(job, args...);
  if constexpr (WIDEST_VECTOR >= 32)
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
      return with_avx2(job, args...);
#endif
  job.template run<16>(args...);
}

template <class T, size_t B>
struct Lanes {
  typedef T Vector __attribute__((vector_size(B)));
  static constexpr Size count = B / sizeof(T);
};

// Compilers keep a vector of one lane in memory, and a scalar in a register.
template <>
struct Lanes<float, 4> {
  using Vector = float;
  static constexpr Size count = 1;
};

template <>
struct Lanes<double, 8> {
  using Vector = double;
  static constexpr Size count = 1;
};

// Vectors at any address. Copying straight into an array of vectors would keep it out of registers.
template <class Vector, class T>
INLINE void load(Vector& to, const T* from) {
  Vector entries;
  std::memcpy(&entries, from, sizeof entries);
  to = entries;
}

template <class Vector, class T>
INLINE void store(const Vector& from, T* to) {
  const Vector entries = from;
  std::memcpy(to, &entries, sizeof entries);
}

template <class T>
using Gemm = void(const char*, const char*, const int*, const int*, const int*, const T*, const T*,
                  const int*, const T*, const int*, const T*, T*, const int*);
// SciPy's BLAS. It is set once, when the library is loaded.
template <class T>
inline Gemm<T>* blas_gemm = nullptr;
// Multiplications from which a product repays BLAS for packing it and for waking its threads.
constexpr Size kBlasWork = Size(1) << 23;
// Columns of a product that are summed together in registers.
constexpr Size kTile = 4;

constexpr Size whole_tiles(Size columns) { return (columns + kTile - 1) / kTile * kTile; }

// Substitution waits on each entry in turn, so longer vectors would only leave longer remainders.
constexpr int substitution_bytes(int widest) { return std::min(widest, 32); }

// If the input starts with NaN, so is the whole result. A batch passes NaN for the members that have
// finished, which then cost next to nothing.
template <class T>
bool spoils(const T* input, T* result, Size length) {
  if (!length || !std::isnan(*input)) return false;
  std::fill_n(result, length, *input);
  return true;
}

// By halves, so that few additions wait for one another.
template <int B, class T>
INLINE T sum_of_lanes(const typename Lanes<T, B>::Vector& entries) {
  if constexpr (B == sizeof(T)) {
    return entries;
  } else {
    typename Lanes<T, B / 2>::Vector halves[2];
    std::memcpy(halves, &entries, B);
    return sum_of_lanes<B / 2, T>(halves[0] + halves[1]);
  }
}

// y -= Σ weights[c] a[:, c] over K columns, from row i up to row m.
template <int B, int K, class T>
INLINE void subtract_columns(Size i, Size m, const T* a, Size lda, const T* weights, T* y) {
  using Vector = typename Lanes<T, B>::Vector;
  T w[K];
  for (int c = 0; c < K; ++c) w[c] = weights[c];
  for (; i + Lanes<T, B>::count <= m; i += Lanes<T, B>::count) {
    Vector sum, column;
    std::memcpy(&sum, y + i, B);
    for (int c = 0; c < K; ++c) {
      std::memcpy(&column, a + c * lda + i, B);
      sum -= column * w[c];
    }
    std::memcpy(y + i, &sum, B);
    if constexpr (B == sizeof(T)) return;
  }
  if constexpr (B > sizeof(T)) subtract_columns<B / 2, K>(i, m, a, lda, w, y);
}

// y = factor x, or factor y if there is no x, from row i up to row m.
template <int B, class T>
INLINE void scale(Size i, Size m, T factor, T* y, const T* x = nullptr) {
  if (!x) x = y;
  for (; i + Lanes<T, B>::count <= m; i += Lanes<T, B>::count) {
    typename Lanes<T, B>::Vector entries;
    std::memcpy(&entries, x + i, B);
    entries *= factor;
    std::memcpy(y + i, &entries, B);
    if constexpr (B == sizeof(T)) return;
  }
  if constexpr (B > sizeof(T)) scale<B / 2>(i, m, factor, y, x);
}

// sums[c] -= a[:, c] · x for K columns, from row i up to row m.
template <int B, int K, class T>
INLINE void subtract_dots(Size i, Size m, const T* a, Size lda, const T* x, T* sums) {
  using Vector = typename Lanes<T, B>::Vector;
  constexpr Size lanes = Lanes<T, B>::count;
  T total[K] = {};
  if (i + lanes <= m) {
    Vector partial[K] = {}, entries, column;
    for (; i + lanes <= m; i += lanes) {
      std::memcpy(&entries, x + i, B);
      for (int c = 0; c < K; ++c) {
        std::memcpy(&column, a + c * lda + i, B);
        partial[c] += column * entries;
      }
    }
    for (int c = 0; c < K; ++c)
      for (Size lane = 0; lane < lanes; ++lane) total[c] += partial[c][lane];
  }
  for (Size rest = 1; rest < lanes && i < m; ++rest, ++i)
    for (int c = 0; c < K; ++c) total[c] += a[c * lda + i] * x[i];
  for (int c = 0; c < K; ++c) sums[c] -= total[c];
}

// sums += column rowᵀ. The column's vectors are held and the row's entries taken in turn: the other
// way round, a tile of 4 by 3 needs one register more than AVX2 has.
template <int B, class T, class Vector, size_t N, size_t V>
INLINE void add_outer(const T* column, const T* row, Vector (&sums)[N][V]) {
  Vector entries[V];
#pragma GCC unroll 4
  for (size_t v = 0; v < V; ++v) {
    Vector loaded;
    std::memcpy(&loaded, column + v * Lanes<T, B>::count, B);
    entries[v] = loaded;
  }
#pragma GCC unroll 4
  for (size_t t = 0; t < N; ++t) {
    const T factor = row[t];
#pragma GCC unroll 4
    for (size_t v = 0; v < V; ++v) sums[t][v] += entries[v] * factor;
  }
}

// C -= A Bᵀ, where C is m by n and B's columns are padded with zeros to whole tiles. If `lower`,
// only the entries on and below C's diagonal are sure to be computed.
template <class T>
struct BlockProduct {
  Size m, n, k;
  const T* a;
  Size lda;
  const T* b;
  T* c;
  Size ldc;
  bool lower = true;

  void subtract() const {
    if (m * n * k < kBlasWork || !blas_gemm<T>) return vectorised(*this);
    const int sizes[] = {int(m), int(n), int(k), int(lda), int(whole_tiles(n)), int(ldc)};
    const T minus = -1, one = 1;
    blas_gemm<T>("N", "T", sizes, sizes + 1, sizes + 2, &minus, a, sizes + 3, b, sizes + 4, &one, c,
                 sizes + 5);
  }

  template <int B>
  INLINE void run() const {
    rows<B, 3>(0);
  }

  // Takes V vectors of rows at a time, and leaves the rest to fewer or shorter vectors.
  template <int B, int V>
  INLINE void rows(Size i) const {
    using Vector = typename Lanes<T, B>::Vector;
    constexpr Size lanes = Lanes<T, B>::count;
    const Size ldb = whole_tiles(n);
    for (; i + V * lanes <= m; i += V * lanes) {
      for (Size j = 0; j < (lower ? std::min(n, i + V * lanes) : n); j += kTile) {
        Vector sums[kTile][V] = {};
        for (Size p = 0; p < k; ++p) add_outer<B>(a + p * lda + i, b + p * ldb + j, sums);
#pragma GCC unroll 4
        for (int t = 0; t < kTile; ++t) {
          if (j + t >= n) break;
#pragma GCC unroll 4
          for (int v = 0; v < V; ++v) {
            T* target = c + (j + t) * ldc + i + v * lanes;
            Vector entries;
            std::memcpy(&entries, target, B);
            entries -= sums[t][v];
            std::memcpy(target, &entries, B);
          }
        }
      }
    }
    if constexpr (V > 1) rows<B, V - 1>(i);
    else if constexpr (B > sizeof(T)) rows<B / 2, 1>(i);
  }
};

}  // namespace jaxipm
