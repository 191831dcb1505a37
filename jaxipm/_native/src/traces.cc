// tr(E W F W) for every pair E, F of sparse symmetric matrices. _newton/semidefinite.py writes the
// structure: where the entries of each matrix start, and then each entry's row, column and matrix.
#include "call.h"

namespace jaxipm {
namespace {

template <class T>
void sparse_traces(const Call& call) {
  const Index* sizes = call.structure(4);
  const Size count = sizes[0], n = sizes[1], width = sizes[2], entries = sizes[3];
  const Size matrices = count * width;
  require(call.structure_length() == 5 + matrices + 3 * entries, "the structure has the wrong size");
  const Index *starts = sizes + 4, *rows = starts + matrices + 1, *columns = rows + entries;
  const Index* owners = columns + entries;
  const auto scalings = call.argument<T>(0, count * n * n, "scaling");
  const auto weights = call.argument<T>(1, entries, "values");
  const auto traces = call.result<T>(0, matrices * width, "traces");
  const double each = double(entries) / std::max<Size>(matrices, 1);
  call.spread(call.members() * matrices, (1 + each * each) * width, [&](Size begin, Size end) {
    for (Size at = begin; at < end; ++at) {
      const Size member = at / matrices, own = at % matrices, block = own / width;
      const T *W = scalings[member] + block * n * n, *values = weights[member];
      const Size first = starts[block * width], last = starts[(block + 1) * width];
      T* out = traces[member] + own * width;
      std::fill_n(out, width, T(0));
      for (Size e = starts[own]; e < starts[own + 1]; ++e) {
        const T *a = W + rows[e] * n, *b = W + columns[e] * n, twice = 2 * values[e];
        for (Size f = first; f < last; ++f)
          out[owners[f]] += twice * values[f] * (a[rows[f]] * b[columns[f]] + a[columns[f]] * b[rows[f]]);
      }
    }
  });
}

}  // namespace
}  // namespace jaxipm

KERNEL(sparse_traces, 2, 1, 3)
