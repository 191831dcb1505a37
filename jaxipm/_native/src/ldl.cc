// Left-looking supernodal LDLᵀ without pivoting, and solves with it. _sparse/layout.py describes
// the storage and writes the structure.
#include <cmath>

#include "panel.h"

namespace jaxipm {
namespace {

// Below this many multiplications, an update is quicker entry by entry than as a packed product.
constexpr Size kPackedWork = 96;

struct Supernode {
  Index first, width, height, rows_at, values_at;
};

// Rows `start` to `start + count` of the source's panel are columns of the supernode it updates.
struct Update {
  Index source, start, count;
};

// What both kernels read. The factorisation's own arrays follow it.
struct Structure {
  static constexpr Size kHeader = 8;
  Size size, count, indices, entries, tallest, widest, values, updates;
  const Index *order, *rows, *rest;
  const Supernode* supernodes;

  Structure(const Call& call, bool factoring) {
    const Index* data = call.structure(kHeader);
    size = data[0], count = data[1], indices = data[2], entries = data[3];
    tallest = data[4], widest = data[5], values = data[6], updates = data[7];
    const Size shared = kHeader + size + 5 * count + indices;
    const Size own = factoring ? size + values + count + 3 * updates : 0;
    require(call.structure_length() == shared + own, "the structure has the wrong size");
    order = data + kHeader;
    supernodes = reinterpret_cast<const Supernode*>(order + size);
    rows = order + size + 5 * count;
    rest = data + shared;
  }
};

// Replaces the pivots that are too small or of the wrong sign. Any entry of L that is not finite
// reaches a later pivot, so watching the pivots is enough.
template <class T>
struct Pivots {
  const Index *order, *signs;
  const T *floors, *replacements;
  Index first = 0, replaced = 0;
  bool ok = true;

  INLINE T operator()(Size j, T pivot) {
    const Index node = order[first + j];
    const T sign = signs[first + j];
    if (sign * pivot <= floors[node] && std::isfinite(pivot)) {
      pivot = sign * replacements[node];
      ++replaced;
    }
    ok &= std::isfinite(pivot) && std::isfinite(1 / pivot);
    ok &= !std::isunordered(floors[node], replacements[node]);
    return pivot;
  }
};

template <class T>
struct Factorisation {
  const Structure& s;
  const Index *signs = s.rest, *slots = signs + s.size, *update_ends = slots + s.values;
  const Update* updates = reinterpret_cast<const Update*>(update_ends + s.count);
  // Where each row lies in the panel being formed, and where each row of an update does.
  std::unique_ptr<Index[]> position = scratch<Index>(s.size), relative = scratch<Index>(s.tallest);
  std::unique_ptr<T[]> packed = scratch<T>(std::max(whole_tiles(s.widest), kStrip) * s.widest);
  std::unique_ptr<T[]> block = scratch<T>(s.tallest * s.widest);

  template <int B>
  INLINE void run(const T* values, T* factor, Pivots<T>* pivots) const {
    std::fill_n(factor, s.entries, T(0));
    for (Size e = 0; e < s.values; ++e) factor[slots[e]] = values[e];
    Pivots<T> choose = *pivots;
    for (Size t = 0, u = 0; t < s.count; ++t) {
      const Supernode node = s.supernodes[t];
      T* panel = factor + node.values_at;
      if (u < update_ends[t]) {
        for (Index i = 0; i < node.height; ++i) position[s.rows[node.rows_at + i]] = i;
        for (; u < update_ends[t]; ++u) apply<B>(updates[u], factor, panel, node.height);
      }
      choose.first = node.first;
      if (node.width > 1) {
        factor_panel<B>(panel, node.height, node.width, node.height, packed.get(), choose);
        continue;
      }
      panel[0] = choose(0, panel[0]);
      const T inverse = 1 / panel[0];
      for (Index i = 1; i < node.height; ++i) panel[i] *= inverse;
    }
    *pivots = choose;
  }

  template <int B>
  INLINE void apply(Update update, const T* factor, T* target, Size height) const {
    const Supernode node = s.supernodes[update.source];
    const T* source = factor + node.values_at;
    const Index* rows = s.rows + node.rows_at + update.start;
    const Size m = node.height - update.start, n = update.count, k = node.width;
    if (k == 1 && n == 1) {
      const T *column = source + update.start, weight = column[0] * source[0];
      target += position[rows[0]] * height;
      for (Size i = 0; i < m; ++i) target[position[rows[i]]] -= column[i] * weight;
      return;
    }
    Index* into = relative.get();
    for (Size i = 0; i < m; ++i) into[i] = position[rows[i]];
    const bool contiguous = into[m - 1] - into[0] == m - 1;
    if (k == 1 || m * n * k < kPackedWork) {
      for (Size p = 0; p < k; ++p) {
        const T *column = source + p * node.height + update.start, pivot = column[p - update.start];
        for (Size j = 0; j < n; ++j) {
          const T weight = column[j] * pivot;
          T* out = target + into[j] * height;
          if (contiguous) subtract_columns<B, 1>(j, m, column, 0, &weight, out + into[0]);
          else for (Size i = j; i < m; ++i) out[into[i]] -= column[i] * weight;
        }
      }
      return;
    }
    pack_scaled(source, node.height, k, update.start, n, packed.get());
    T* out = contiguous ? target + into[0] * (height + 1) : block.get();
    if (!contiguous) std::fill_n(out, m * n, T(0));
    BlockProduct<T>{m, n, k, source + update.start, node.height, packed.get(), out,
                    contiguous ? height : m}.subtract();
    if (contiguous) return;
    for (Size j = 0; j < n; ++j, out += m) {
      T* column = target + into[j] * height;
      for (Size i = j; i < m; ++i) column[into[i]] += out[i];
    }
  }
};

template <class T>
struct Substitution {
  const Structure& s;
  std::unique_ptr<T[]> work = scratch<T>(s.size + s.tallest);

  template <int B>
  INLINE void run(const T* factor, const T* rhs, T* solution) const {
    T *x = work.get(), *local = x + s.size;
    const Supernode *begin = s.supernodes, *end = begin + s.count;
    for (Size j = 0; j < s.size; ++j) x[j] = rhs[s.order[j]];
    for (const Supernode* node = begin; node != end; ++node) {
      const T* panel = factor + node->values_at;
      const Index* rows = s.rows + node->rows_at;
      const Size height = node->height, width = node->width;
      if (width == 1) {
        const T solved = x[node->first];
        for (Size i = 1; i < height; ++i) x[rows[i]] -= panel[i] * solved;
        continue;
      }
      for (Size i = 0; i < height; ++i) local[i] = x[rows[i]];
      forward_panel<B>(panel, height, width, local);
      for (Size i = 0; i < height; ++i) x[rows[i]] = local[i];
    }
    for (const Supernode* node = end; node != begin;) {
      const T* panel = factor + (--node)->values_at;
      const Index* rows = s.rows + node->rows_at;
      const Size height = node->height, width = node->width;
      if (width == 1) {
        // The nearest row was solved last, so it comes last in the sum.
        T solved = x[node->first] / panel[0];
        for (Size i = height - 1; i > 0; --i) solved -= panel[i] * x[rows[i]];
        x[node->first] = solved;
        continue;
      }
      for (Size i = 0; i < height; ++i) local[i] = x[rows[i]];
      backward_panel<B>(panel, height, width, local);
      for (Size i = 0; i < width; ++i) x[node->first + i] = local[i];
    }
    for (Size j = 0; j < s.size; ++j) solution[s.order[j]] = x[j];
  }
};

template <class T>
void ldl_factor(const Call& call) {
  const Structure s(call, true);
  const auto values = call.argument<T>(0, s.values, "values");
  const auto floors = call.argument<T>(1, s.size, "floors");
  const auto replacements = call.argument<T>(2, s.size, "replacements");
  const auto factor = call.result<T>(0, s.entries, "factor");
  const auto replaced = call.result<Index>(1, 1, "replaced");
  const auto ok = call.result<bool>(2, 1, "ok");
  // Each entry is cleared, updated a few times and scaled.
  call.spread(call.members(), 8.0 * s.entries, [&](Size begin, Size end) {
    const Factorisation<T> job{s};
    for (Size member = begin; member < end; ++member) {
      Pivots<T> pivots{s.order, job.signs, floors[member], replacements[member]};
      vectorised(job, values[member], factor[member], &pivots);
      *replaced[member] = pivots.replaced;
      *ok[member] = pivots.ok;
    }
  });
}

template <class T>
void ldl_solve(const Call& call) {
  const Structure s(call, false);
  const auto factor = call.argument<T>(0, s.entries, "factor");
  const auto rhs = call.argument<T>(1, s.size, "rhs");
  const auto solution = call.result<T>(0, s.size, "solution");
  call.spread(call.members(), 2.0 * (s.entries + s.size), [&](Size begin, Size end) {
    const Substitution<T> job{s};
    for (Size member = begin; member < end; ++member)
      vectorised(job, factor[member], rhs[member], solution[member]);
  });
}

}  // namespace
}  // namespace jaxipm

KERNEL(ldl_factor, 3, 3, 1)
KERNEL(ldl_solve, 2, 1, 1)

EXPORT void jaxipm_use_blas(jaxipm::Gemm<float>* sgemm, jaxipm::Gemm<double>* dgemm) {
  jaxipm::blas_gemm<float> = sgemm;
  jaxipm::blas_gemm<double> = dgemm;
}
