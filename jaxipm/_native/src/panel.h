// A dense panel of an LDLᵀ factor: `height` by `width`, column-major, with D on its diagonal and
// the unit triangle L below. What lies above the diagonal means nothing.
#pragma once

#include "vectors.h"

namespace jaxipm {

// Columns that are eliminated one by one, between products with all earlier columns.
constexpr Size kStrip = 8;

// Rows `first` to `first + count` of L D, laid out for BlockProduct.
template <class T>
INLINE void pack_scaled(const T* panel, Size height, Size width, Size first, Size count, T* out) {
  const Size padded = whole_tiles(count);
  for (Size p = 0; p < width; ++p, out += padded) {
    const T *column = panel + p * height, pivot = column[p];
    for (Size j = padded - kTile; j < padded; ++j) out[j] = 0;
    scale<16>(0, count, pivot, out, column + first);
  }
}

// Factors in place a panel whose columns are `stride` apart. choose(j, pivot) is the pivot to use,
// and `packed` holds kStrip * width.
template <int B, class T, class Choose>
INLINE void factor_panel(T* panel, Size height, Size width, Size stride, T* packed, Choose& choose) {
  for (Size start = 0; start < width; start += kStrip) {
    const Size stop = std::min(start + kStrip, width);
    if (start) {
      pack_scaled(panel, stride, start, start, stop - start, packed);
      BlockProduct<T>{height - start, stop - start, start, panel + start, stride, packed,
                      panel + start * stride + start, stride}.subtract();
    }
    for (Size j = start; j < stop; ++j) {
      T *column = panel + j * stride, weights[kStrip];
      for (Size p = start; p < j; ++p)
        weights[p - start] = panel[p * stride + j] * panel[p * stride + p];
      Size p = start;
      for (; p + 3 <= j; p += 3)
        subtract_columns<B, 3>(j, height, panel + p * stride, stride, weights + p - start, column);
      for (; p < j; ++p)
        subtract_columns<B, 1>(j, height, panel + p * stride, stride, weights + p - start, column);
      column[j] = choose(j, column[j]);
      scale<B>(j + 1, height, 1 / column[j], column);
    }
  }
}

// Solves with L for the first `width` entries of x, and subtracts their effect from the rest.
template <int B, class T>
INLINE void forward_panel(const T* panel, Size height, Size width, T* x) {
  constexpr int bytes = substitution_bytes(B);
  Size j = 0;
  for (; j + kTile <= width; j += kTile) {
    const T* block = panel + j * height;
    T solved[kTile];
    for (Size c = 0; c < kTile; ++c) {
      solved[c] = x[j + c];
      for (Size p = 0; p < c; ++p) solved[c] -= block[p * height + j + c] * solved[p];
      x[j + c] = solved[c];
    }
    subtract_columns<bytes, kTile>(j + kTile, height, block, height, solved, x);
  }
  for (; j < width; ++j)
    subtract_columns<bytes, 1>(j + 1, height, panel + j * height, height, x + j, x);
}

// Solves with D Lᵀ for the first `width` entries of x, given the rest.
template <int B, class T>
INLINE void backward_panel(const T* panel, Size height, Size width, T* x) {
  constexpr int bytes = substitution_bytes(B);
  Size j = width;
  while (j % kTile) {
    const T* column = panel + --j * height;
    x[j] /= column[j];
    subtract_dots<bytes, 1>(j + 1, height, column, height, x, x + j);
  }
  while ((j -= kTile) >= 0) {
    const T* block = panel + j * height;
    T solved[kTile];
    for (Size c = 0; c < kTile; ++c) solved[c] = x[j + c] / block[c * height + j + c];
    subtract_dots<bytes, kTile>(j + kTile, height, block, height, x, solved);
    for (Size c = kTile - 1; c >= 0; --c) {
      for (Size p = kTile - 1; p > c; --p) solved[c] -= block[c * height + j + p] * solved[p];
      x[j + c] = solved[c];
    }
  }
}

}  // namespace jaxipm
