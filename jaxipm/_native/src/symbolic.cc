// The symbolic analysis, called through ctypes by _sparse/symbolic.py, which documents it.
//
// A graph has both directions of each edge and no loops, in compressed rows. A root's parent is -1.
// Each function returns 0, or 1 if memory ran out.
#include <numeric>
#include <vector>

#include "call.h"

namespace jaxipm {
namespace {

using Indices = std::vector<Index>;

// Wider panels would waste their upper triangles, and make no quicker products.
constexpr Size kWidest = 128;
// Shorter panels are quicker column by column.
constexpr Size kShortest = 10;

// The share of a panel that may be zeros. A narrow one gains most from growing, and each zero
// costs every solve.
double zeros_allowed(Size width) { return width <= 8 ? 0.25 : width <= 32 ? 0.12 : 0.04; }

template <class Body>
int guarded(const Body& body) {
  try {
    body();
    return 0;
  } catch (const std::exception&) {
    return 1;
  }
}

// Liu's algorithm, which skips to the highest ancestor found so far.
void elimination_tree(Index n, const Index* starts, const Index* neighbours, Index* parent) {
  Indices ancestor(n, -1);
  for (Index i = 0; i < n; ++i) {
    parent[i] = -1;
    for (Index e = starts[i]; e < starts[i + 1]; ++e)
      for (Index j = neighbours[e]; j >= 0 && j < i;) {
        const Index above = ancestor[j];
        ancestor[j] = i;
        if (above < 0) parent[j] = i;
        j = above;
      }
  }
}

// Each subtree gets a range of places, and its root takes the last.
void postorder(Index n, const Index* parent, Index* place) {
  Indices size(n, 1), free_end(n);
  for (Index j = 0; j < n; ++j)
    if (parent[j] >= 0) size[parent[j]] += size[j];
  Index roots_end = n;
  for (Index j = n - 1; j >= 0; --j) {
    Index& end = parent[j] < 0 ? roots_end : free_end[parent[j]];
    free_end[j] = place[j] = end - 1;
    end -= size[j];
  }
}

// Row i of L is the union of the paths to i from its earlier neighbours. Put +1 on each of those,
// -1 where successive ones in postorder meet, and -1 above i: a subtree's sum is then 1 if its root
// is in the row, and otherwise 0 (Gilbert, Ng and Peyton).
void column_counts(Index n, const Index* starts, const Index* neighbours, const Index* parent,
                   const Index* place, Index* counts) {
  Indices visit(n), previous(n, -1), merged(n);
  for (Index j = 0; j < n; ++j) visit[place[j]] = merged[j] = j, counts[j] = 0;
  for (const Index j : visit) {
    if (previous[j] < 0) ++counts[j];
    for (Index e = starts[j]; e < starts[j + 1]; ++e) {
      const Index i = neighbours[e];
      if (i < j) continue;
      ++counts[j];
      if (Index meet = previous[i]; meet >= 0) {
        while (merged[meet] != meet) meet = merged[meet] = merged[merged[meet]];
        --counts[meet];
      }
      previous[i] = j;
    }
    if (parent[j] >= 0) {
      counts[parent[j]] += counts[j] - 1;
      merged[j] = parent[j];
    }
  }
}

void amalgamate(Index n, const Index* parent, const Index* counts, const Index* stage,
                Index* leader, Index* level) {
  Indices eldest(n, -1), sibling(n), width(n, 1), children;
  std::vector<Size> zeros(n, 0);
  for (Index p = 0; p < n; ++p) {
    leader[p] = p;
    level[p] = 0;
    children.clear();
    for (Index c = eldest[p]; c >= 0; c = sibling[c]) children.push_back(c);
    if (children.size() > 1)
      std::sort(children.begin(), children.end(),
                [&](Index a, Index b) { return counts[a] != counts[b] ? counts[a] > counts[b] : a > b; });
    const Size below = counts[p] - 1;
    Index twin = -1;
    for (const Index c : children) {
      const Size w = width[c] + width[p], stored = w * (w + 1) / 2 + w * below;
      const Size wasted = zeros[c] + zeros[p] + width[c] * (width[p] + below - counts[c] + 1);
      if (stage[c] == stage[p] && w <= kWidest && w + below >= kShortest &&
          wasted <= zeros_allowed(w) * stored) {
        leader[c] = p, width[p] = w, zeros[p] = wasted;
        level[p] = std::max(level[p], level[c]);
        continue;
      }
      level[p] = std::max(level[p], level[c] + 1);
      // Lone columns that each reach all of their parent's rows share a panel, with zeros between
      // them. Otherwise a dense block beside a diagonal one would be a rank-one update a column.
      if (width[c] > 1 || counts[c] != counts[p] + 1 || counts[p] < kShortest) continue;
      const Size room = std::min<Size>(kWidest, std::max<Size>(counts[p] / 8, 4));
      if (twin < 0 || width[twin] >= room || stage[twin] != stage[c]) {
        twin = c;
      } else {
        leader[c] = twin, ++width[twin];
        level[twin] = std::max(level[twin], level[c]);
      }
    }
    if (parent[p] >= 0) sibling[p] = eldest[parent[p]], eldest[parent[p]] = p;
  }
  for (Index j = n - 1; j >= 0; --j) leader[j] = leader[leader[j]];
}

// Row i enters every supernode on the paths to it from its earlier neighbours, so rows come sorted.
void panel_rows(Index n, const Index* starts, const Index* neighbours, const Index* owner,
                const Index* above, Index* next, Index* rows) {
  Indices seen(n, -1);
  for (Index i = 0; i < n; ++i) {
    seen[owner[i]] = i;
    rows[next[owner[i]]++] = i;
    for (Index e = starts[i]; e < starts[i + 1]; ++e) {
      if (neighbours[e] > i) continue;
      for (Index s = owner[neighbours[e]]; seen[s] != i; s = above[s]) {
        seen[s] = i;
        rows[next[s]++] = i;
      }
    }
  }
}

}  // namespace

EXPORT int jaxipm_eliminate(Index n, const Index* starts, const Index* neighbours, Index* parent,
                            Index* place, Index* counts) {
  return guarded([&] {
    elimination_tree(n, starts, neighbours, parent);
    postorder(n, parent, place);
    column_counts(n, starts, neighbours, parent, place, counts);
  });
}

EXPORT int jaxipm_amalgamate(Index n, const Index* parent, const Index* counts, const Index* stage,
                             Index* leader, Index* level) {
  return guarded([&] { amalgamate(n, parent, counts, stage, leader, level); });
}

EXPORT int jaxipm_panel_rows(Index n, const Index* starts, const Index* neighbours,
                             const Index* owner, const Index* above, Index* next, Index* rows) {
  return guarded([&] { panel_rows(n, starts, neighbours, owner, above, next, rows); });
}

}  // namespace jaxipm
