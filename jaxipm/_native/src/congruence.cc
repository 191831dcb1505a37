// Products of square matrices, and R V Rᵀ for a symmetric V that is packed, as its result is.
#include "strips.h"

namespace jaxipm {
namespace {

template <class T>
struct Congruence {
  Size n;

  template <int B>
  INLINE void run(const T* packed, T* matrix) const {
    unpack<B>(n, packed, n, matrix);
  }

  template <int B, int V>
  INLINE void strip(Size first, Size columns, View<T> factor, const T* matrix, T* out, T* one,
                    T* other) const {
    constexpr Size width = V * Lanes<T, B>::count;
    const Size end = first + columns;
    load_strip<width>(n, factor.transposed(), first, columns, one);
    times_strip<B, V>(n, n, View<T>{matrix, n, 1}, one, other);
    times_strip<B, V>(end, n, factor, other, one);
    for (Size i = 0; i < end; ++i) {
      T* row = out + i * n - i * (i + 1) / 2 + first;
      scale<B>(std::max<Size>(i - first, 0), columns, T(std::sqrt(2.0)), row, one + i * width);
      if (i >= first) row[i - first] = one[i * width + i - first];
    }
  }
};

template <class T>
struct Product {
  Size n;

  template <int B, int V>
  INLINE void strip(Size first, Size columns, View<T> left, View<T> right, T* out, T* one,
                    T* other) const {
    constexpr Size width = V * Lanes<T, B>::count;
    load_strip<width>(n, right, first, columns, one);
    times_strip<B, V>(n, n, left, one, other);
    for (Size i = 0; i < n; ++i) scale<B>(0, columns, T(1), out + i * n + first, other + i * width);
  }
};

template <class T>
View<T> view(const T* data, Size n, bool transposed) {
  return transposed ? View<T>{data, 1, n} : View<T>{data, n, 1};
}

template <class T>
void congruence(const Call& call) {
  const Index* sizes = call.structure(2);
  const Size n = sizes[0], length = n * (n + 1) / 2;
  const auto factors = call.argument<T>(0, n * n, "factor");
  const auto packed = call.argument<T>(1, length, "matrix");
  const auto out = call.result<T>(0, length, "result");
  const double multiplications = 1.5 * n * n * n;
  call.spread(call.members(), n * n + multiplications / kDenseSpeedup, [&](Size begin, Size end) {
    const Congruence<T> job{n};
    const Strips<T> strips{call, n};
    const auto matrix = scratch<T>(n * n);
    for (Size member = begin; member < end; ++member) {
      if (spoils(factors[member], out[member], length)) continue;
      vectorised(job, packed[member], matrix.get());
      strips.each(job, multiplications, view(factors[member], n, sizes[1]), matrix.get(), out[member]);
    }
  });
}

template <class T>
void square_product(const Call& call) {
  const Index* sizes = call.structure(3);
  const Size n = sizes[0];
  const auto left = call.argument<T>(0, n * n, "left");
  const auto right = call.argument<T>(1, n * n, "right");
  const auto out = call.result<T>(0, n * n, "product");
  const double multiplications = 1.0 * n * n * n;
  call.spread(call.members(), n * n + multiplications / kDenseSpeedup, [&](Size begin, Size end) {
    const Strips<T> strips{call, n};
    for (Size member = begin; member < end; ++member)
      strips.each(Product<T>{n}, multiplications, view(left[member], n, sizes[1]),
                  view(right[member], n, sizes[2]), out[member]);
  });
}

}  // namespace
}  // namespace jaxipm

KERNEL(congruence, 2, 1, 1)
KERNEL(square_product, 2, 1, 2)
