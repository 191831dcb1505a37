// Large and small weighted products, by blocks that XLA's own threads share out. BLAS would bring
// threads of its own, which wait for each other and so crawl on a busy machine.
#pragma once

#include "vectors.h"

namespace jaxipm {

// The side of a block of the result, and the terms summed at a time: two such slabs fit in cache.
constexpr Size kSide = 192, kDepth = 128;

// C += sign · A diag(weights) Aᵀ in the first `width` columns of C, which is column-major. Only the
// entries on and below its diagonal are sure to be right.
template <class T>
struct OuterProduct {
  Size height, width, terms;
  // Entry (i, p) of A is at i * down + p * across.
  const T* a;
  Size down, across;
  const T* weights;
  Size weight_stride;
  T sign;
  T* c;
  Size ldc;
  Size side = kSide;

  Size blocks_along(Size length) const { return (length + side - 1) / side; }
  Size blocks() const { return blocks_along(height) * blocks_along(width); }

  // A slab's rows are padded to whole panels of the widest vectors.
  static Size slab(Size height, Size terms) {
    constexpr Size panel = 3 * 64 / sizeof(T);
    return std::min(kSide, (height + panel - 1) / panel * panel) * std::min(kDepth, terms);
  }
  static Size workspace(Size height, Size terms) { return 2 * slab(height, terms) + 64 / sizeof(T); }

  // The block with this number. Those above the diagonal take no time.
  template <int B>
  INLINE void run(Size block, T* work) const {
    constexpr Size lanes = Lanes<T, B>::count, panel = 3 * lanes;
    // A panel holds whole tiles of columns, so one layout serves both sides.
    constexpr Size tile = lanes >= kTile ? kTile : lanes + 1;
    static_assert(panel % tile == 0 && kSide % panel == 0);
    const Size top = block / blocks_along(width) * side, left = block % blocks_along(width) * side;
    if (left > top) return;
    const Size rows = std::min(side, height - top), columns = std::min(side, width - left);
    T* plain = work + -reinterpret_cast<uintptr_t>(work) % 64 / sizeof(T);  // on a cache line
    T* scaled = plain + slab(height, terms);
    for (Size first = 0; first < terms; first += kDepth) {
      const Size k = std::min(kDepth, terms - first);
      pack<B>(top, rows, first, k, plain);
      if (left != top) pack<B>(left, columns, first, k, scaled);
      weigh<B>(left == top ? plain : scaled, columns, first, k, scaled);
      for (Size i = 0; i < rows; i += panel) {
        const Size end = std::min(panel, rows - i);
        for (Size j = 0; j < columns && left + j < top + i + end; j += tile) {
          const Size skipped = std::max<Size>(left + j - top - i, 0) / lanes * lanes;
          const Tile part{plain + i * k + skipped, scaled + j / panel * panel * k + j % panel,
                          c + (left + j) * ldc + top + i + skipped, k, end - skipped, columns - j};
          if (part.rows > 2 * lanes) add<B, 3, tile>(part);
          else if (part.rows > lanes) add<B, 2, tile>(part);
          else add<B, 1, tile>(part);
        }
      }
    }
  }

 private:
  struct Tile {
    const T *left, *right;
    T* out;
    Size k, rows, columns;
  };

  // Copies a slab of A into panels of three vectors of rows, padded with zeros to whole vectors.
  template <int B>
  INLINE void pack(Size top, Size rows, Size first, Size k, T* out) const {
    constexpr Size lanes = Lanes<T, B>::count, panel = 3 * lanes;
    for (Size i = 0; i < rows; i += lanes) {
      const T* from = a + (top + i) * down + first * across;
      T* to = out + i / panel * panel * k + i % panel;
      const Size count = std::min(lanes, rows - i);
      if (count < lanes) {
        for (Size p = 0; p < k; ++p) std::memset(to + p * panel, 0, B);
        for (Size lane = 0; lane < count; ++lane)
          for (Size p = 0; p < k; ++p) to[p * panel + lane] = from[lane * down + p * across];
      } else if (down == 1) {
        for (Size p = 0; p < k; ++p) std::memcpy(to + p * panel, from + p * across, B);
      } else {
        for (Size p = 0; p < k; ++p)
          for (Size lane = 0; lane < lanes; lane += 2) {
            const T* entry = from + lane * down + p * across;
            const typename Lanes<T, 2 * sizeof(T)>::Vector pair = {entry[0], entry[down]};
            std::memcpy(to + p * panel + lane, &pair, sizeof pair);
          }
      }
    }
  }

  template <int B>
  INLINE void weigh(const T* packed, Size rows, Size first, Size k, T* out) const {
    constexpr Size lanes = Lanes<T, B>::count, panel = 3 * lanes;
    for (Size i = 0; i < rows; i += panel) {
      const Size filled = std::min(panel, (rows - i + lanes - 1) / lanes * lanes);
      for (Size p = 0, at = i * k; p < k; ++p, at += panel) {
        const T weight = sign * weights[(first + p) * weight_stride];
        for (Size v = 0; v < panel; v += lanes) {
          typename Lanes<T, B>::Vector entries = {};
          if (v < filled) std::memcpy(&entries, packed + at + v, B);
          entries *= weight;
          std::memcpy(out + at + v, &entries, B);
        }
      }
    }
  }

  // V vectors of rows by N columns, summed in registers.
  template <int B, int V, int N>
  INLINE void add(const Tile& part) const {
    using Vector = typename Lanes<T, B>::Vector;
    constexpr Size lanes = Lanes<T, B>::count, panel = 3 * lanes;
    Vector sums[N][V] = {};
    for (Size p = 0; p < part.k; ++p)
      add_outer<B>(part.left + p * panel, part.right + p * panel, sums);
#pragma GCC unroll 4
    for (int t = 0; t < N; ++t) {
      if (t >= part.columns) break;
#pragma GCC unroll 4
      for (int v = 0; v < V; ++v) {
        T* target = part.out + t * ldc + v * lanes;
        Vector entries = sums[t][v];
        if ((v + 1) * lanes > part.rows) {
          T spilled[lanes];
          std::memcpy(spilled, &entries, B);
          for (Size lane = 0; lane < part.rows - v * lanes; ++lane) target[lane] += spilled[lane];
          continue;
        }
        std::memcpy(&entries, target, B);
        entries += sums[t][v];
        std::memcpy(target, &entries, B);
      }
    }
  }
};

// The whole product, on as many threads as repay it.
template <class T>
void add_shared_out(const Call& call, OuterProduct<T> product) {
  // Two blocks a side at least, or one thread would have them all.
  product.side = std::min(kSide, std::max<Size>((product.height / 2 + 23) / 24, 1) * 24);
  const double work = double(product.height) * product.width * product.terms / kDenseSpeedup;
  call.spread(product.blocks(), work / std::max<Size>(product.blocks(), 1), [&](Size begin, Size end) {
    const auto room = scratch<T>(product.workspace(product.height, product.terms));
    for (Size block = begin; block < end; ++block) vectorised(product, block, room.get());
  });
}

}  // namespace jaxipm
