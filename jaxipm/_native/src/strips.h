// Square matrices, worked on by strips of columns. A strip's row fits in a few registers and the
// whole strip in cache, and no strip depends on another, so threads can share them out.
#pragma once

#include <cmath>

#include "vectors.h"

namespace jaxipm {

// Entries in the widest vector, and columns in the widest strip.
template <class T>
constexpr Size kLine = 64 / sizeof(T);
template <class T>
constexpr Size kPanel = 3 * kLine<T>;

template <class T>
constexpr Size whole_lines(Size length) {
  return (length + kLine<T> - 1) / kLine<T> * kLine<T>;
}

// Zeroed workspace that starts on a cache line.
template <class T>
struct Lines {
  std::unique_ptr<T[]> store;
  T* data;

  explicit Lines(Size length)
      : store(new T[length + kLine<T>]()),
        data(store.get() + -reinterpret_cast<uintptr_t>(store.get()) % 64 / sizeof(T)) {}
};

// Runs job.strip<B, V>(first, columns, ...) on strips of V vectors that cover one panel.
template <class T, class Job>
struct Panel {
  const Job& job;
  Size n;

  template <int B, class... Args>
  INLINE void run(Size panel, Args... args) const {
    constexpr Size lanes = Lanes<T, B>::count;
    const Size end = std::min(n, (panel + 1) * kPanel<T>);
    for (Size first = panel * kPanel<T>; first < end; first += 3 * lanes) {
      const Size columns = std::min(3 * lanes, end - first);
      if (columns > 2 * lanes) job.template strip<B, 3>(first, columns, args...);
      else if (columns > lanes) job.template strip<B, 2>(first, columns, args...);
      else job.template strip<B, 1>(first, columns, args...);
    }
  }
};

// Room for two strips, each with whole tiles of rows.
template <class T>
struct Strips {
  const Call& call;
  Size n, length = whole_lines<T>(n) * kPanel<T>;
  Lines<T> own{2 * length};

  // Every strip, given the two as its last arguments. All take `multiplications` together.
  template <class Job, class... Args>
  void each(const Job& job, double multiplications, Args... args) const {
    const Size panels = (n + kPanel<T> - 1) / kPanel<T>;
    const auto some = [&](Size begin, Size end, T* room) {
      // The last are the longest where only a triangle is wanted.
      for (Size k = begin; k < end; ++k)
        vectorised(Panel<T, Job>{job, n}, panels - 1 - k, args..., room, room + length);
    };
    if (panels <= 2) return some(0, panels, own.data);
    const auto caller = std::this_thread::get_id();
    call.spread(panels, multiplications / kDenseSpeedup / panels, [&](Size begin, Size end) {
      if (std::this_thread::get_id() == caller) return some(begin, end, own.data);
      some(begin, end, Lines<T>(2 * length).data);
    });
  }
};

// A square matrix whose entry (i, j) is at i * down + j * across.
template <class T>
struct View {
  const T* data;
  Size down, across;

  View transposed() const { return {data, across, down}; }
};

// Copies columns of a matrix into a strip of this width, and pads it with zeros.
template <Size width, class T>
INLINE void load_strip(Size n, View<T> matrix, Size first, Size columns, T* strip) {
  const T* from = matrix.data + first * matrix.across;
  if (columns < width) std::fill_n(strip, n * width, T(0));
  if (matrix.across == 1 && columns == width) {
    for (Size i = 0; i < n; ++i) std::memcpy(strip + i * width, from + i * matrix.down, width * sizeof(T));
    return;
  }
  for (Size i = 0; i < n; ++i)
    for (Size j = 0; j < columns; ++j) strip[i * width + j] = from[i * matrix.down + j * matrix.across];
}

// The first `rows` rows of the strip `out` = matrix · strip.
template <int B, int V, class T>
INLINE void times_strip(Size rows, Size n, View<T> matrix, const T* strip, T* out) {
  using Vector = typename Lanes<T, B>::Vector;
  constexpr Size lanes = Lanes<T, B>::count, width = V * lanes;
  constexpr int tile = B == 64 ? 8 : 4;  // as many as there are registers for
  for (Size top = 0; top < rows; top += tile) {
    Vector sums[tile][V] = {};
    const T* row[tile];
#pragma GCC unroll 8
    for (int t = 0; t < tile; ++t) row[t] = matrix.data + std::min(top + t, rows - 1) * matrix.down;
    for (Size p = 0, at = 0; p < n; ++p, at += matrix.across) {
      Vector entries[V];
#pragma GCC unroll 3
      for (int v = 0; v < V; ++v) load(entries[v], strip + p * width + v * lanes);
#pragma GCC unroll 8
      for (int t = 0; t < tile; ++t)
#pragma GCC unroll 3
        for (int v = 0; v < V; ++v) sums[t][v] += entries[v] * row[t][at];
    }
#pragma GCC unroll 8
    for (int t = 0; t < tile; ++t)
#pragma GCC unroll 3
      for (int v = 0; v < V; ++v) store(sums[t][v], out + (top + t) * width + v * lanes);
  }
}

// The whole symmetric matrix, from its upper triangle by rows with √2 off the diagonal.
template <int B, class T>
INLINE void unpack(Size n, const T* packed, Size stride, T* matrix) {
  constexpr Size band = 8;  // rows that are mirrored together, a cache line at a time
  for (Size top = 0; top < n; top += band) {
    const Size end = std::min(top + band, n);
    for (Size i = top; i < end; packed += n - i++) {
      T* row = matrix + i * (stride + 1);
      scale<B>(1, n - i, T(1 / std::sqrt(2.0)), row, packed);
      row[0] = packed[0];
    }
    for (Size j = top + 1; j < n; ++j)
      for (Size i = top; i < std::min(end, j); ++i) matrix[j * stride + i] = matrix[i * stride + j];
  }
}

}  // namespace jaxipm
