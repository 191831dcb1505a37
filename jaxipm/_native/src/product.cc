// A sparse matrix, or its transpose, times a vector. _sparse/product.py writes the structure.
#include "call.h"

namespace jaxipm {
namespace {

// Members of a batch that are multiplied together, so that each index is read once for them all.
constexpr int kGroup = 4;

struct Matrix {
  static constexpr Size kHeader = 5;
  Size height, width, entries;
  bool transposed, compressed;
  // `rows` holds where each row starts if `compressed`, and otherwise the row of each entry.
  const Index *columns, *rows;

  explicit Matrix(const Call& call) {
    const Index* data = call.structure(kHeader);
    height = data[0], width = data[1], entries = data[2];
    transposed = data[3], compressed = data[4];
    require(call.structure_length() == kHeader + entries + (compressed ? height + 1 : entries),
            "the structure has the wrong size");
    columns = data + kHeader;
    rows = columns + entries;
  }

  Size inputs() const { return transposed ? height : width; }
  Size outputs() const { return transposed ? width : height; }
};

template <int K, class T>
void multiply(const Matrix& a, Batched<const T> all_values, Batched<const T> all_x,
              Batched<T> all_y, Size first) {
  const T *values[K], *x[K];
  T* y[K];
  for (int k = 0; k < K; ++k) {
    values[k] = all_values[first + k], x[k] = all_x[first + k], y[k] = all_y[first + k];
    if (a.transposed || !a.compressed) std::fill_n(y[k], a.outputs(), T(0));
  }
  if (!a.compressed) {
    const Index *into = a.transposed ? a.columns : a.rows, *from = a.transposed ? a.rows : a.columns;
    for (Size e = 0; e < a.entries; ++e)
      for (int k = 0; k < K; ++k) y[k][into[e]] += values[k][e] * x[k][from[e]];
    return;
  }
  for (Size i = 0; i < a.height; ++i) {
    Size e = a.rows[i];
    const Size end = a.rows[i + 1];
    if (a.transposed) {
      T weight[K];
      for (int k = 0; k < K; ++k) weight[k] = x[k][i];
      for (; e < end; ++e)
        for (int k = 0; k < K; ++k) y[k][a.columns[e]] += values[k][e] * weight[k];
      continue;
    }
    // Two sums, so that an addition need not wait for the one before.
    T even[K] = {}, odd[K] = {};
    for (; e + 1 < end; e += 2)
      for (int k = 0; k < K; ++k) {
        even[k] += values[k][e] * x[k][a.columns[e]];
        odd[k] += values[k][e + 1] * x[k][a.columns[e + 1]];
      }
    if (e < end)
      for (int k = 0; k < K; ++k) even[k] += values[k][e] * x[k][a.columns[e]];
    for (int k = 0; k < K; ++k) y[k][i] = even[k] + odd[k];
  }
}

template <class T>
void product(const Call& call) {
  const Matrix a(call);
  const auto values = call.argument<T>(0, a.entries, "values");
  const auto x = call.argument<T>(1, a.inputs(), "x");
  const auto y = call.result<T>(0, a.outputs(), "the product");
  const Size members = call.members(), groups = (members + kGroup - 1) / kGroup;
  call.spread(groups, double(kGroup) * (a.entries + a.outputs()), [&](Size begin, Size end) {
    Size member = begin * kGroup;
    const Size stop = std::min(end * kGroup, members);
    for (; member + kGroup <= stop; member += kGroup) multiply<kGroup>(a, values, x, y, member);
    for (; member < stop; ++member) multiply<1>(a, values, x, y, member);
  });
}

}  // namespace
}  // namespace jaxipm

KERNEL(product, 2, 1, 1)
