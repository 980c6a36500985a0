// Sorting points into the order of a k-d tree, as `order.py` does in NumPy.
#pragma once

#include <algorithm>
#include <cstdint>

#include "threads.h"

namespace jaxcorr {

struct Point {
  float x[3];
  int32_t index;
};

// As std::nth_element, but three times as fast, since its partition has no branch to mispredict.
inline void Select(Point* first, Point* cut, Point* last, int axis) {
  for (int tries = 0; last - first > 3 && tries < 40; ++tries) {
    const float a = first->x[axis], b = first[(last - first) / 2].x[axis], c = last[-1].x[axis];
    const float pivot = std::max(std::min(a, b), std::min(std::max(a, b), c));
    const auto partition = [&](auto goes_first) {
      Point* end = first;
      for (Point* next = first; next < last; ++next) {
        const Point point = *next;
        *next = *end;
        *end = point;
        end += goes_first(point.x[axis]);
      }
      return end;
    };
    Point* end = partition([=](float x) { return x < pivot; });
    if (end == first) {  // The pivot is the least, and may be repeated.
      end = partition([=](float x) { return x <= pivot; });
      if (cut <= end) return;
    }
    if (cut == end) return;
    (cut < end ? last : first) = end;
  }
  std::nth_element(first, cut, last, [=](Point p, Point q) { return p.x[axis] < q.x[axis]; });
}

// Every run of `root` points becomes a node, and so do its halves down to runs of `leaf`.
inline void Sort(Point* first, int64_t count, int64_t root, int64_t leaf, int threads) {
  if (count <= leaf) return;
  int64_t cut = leaf;
  while (2 * cut < count) cut *= 2;
  if (count > root) cut = ((count - 1) / root + 1) / 2 * root;

  constexpr int64_t kProbes = 32;  // The longest side is judged from about this many points.
  Point low = *first, high = *first;
  for (int64_t k = 0; k < count; k += std::max<int64_t>(1, count / kProbes)) {
    for (int axis = 0; axis < 3; ++axis) {
      low.x[axis] = std::min(low.x[axis], first[k].x[axis]);
      high.x[axis] = std::max(high.x[axis], first[k].x[axis]);
    }
  }
  for (int axis = 0; axis < 3; ++axis) high.x[axis] -= low.x[axis];
  Select(first, first + cut, first + count, std::max_element(high.x, high.x + 3) - high.x);

  const auto half = [=](int k) {
    Sort(first + k * cut, k ? count - cut : cut, root, leaf, (threads + k) / 2);
  };
  constexpr int64_t kWorthAThread = 1 << 13;
  if (threads > 1 && count > kWorthAThread) return InParallel(2, half);
  half(0);
  half(1);
}

// Sorts each group of points, which runs from its start to the next.
inline void SortGroups(Point* points, const int64_t* starts, int groups, int64_t root,
                       int64_t leaf) {
  const int threads = ThreadCount(), sharing = groups > 2 * threads ? threads : 1;
  std::atomic<int> next = 0;
  InParallel(sharing, [&](int) {
    for (int k; (k = next++) < groups;) {
      Sort(points + starts[k], starts[k + 1] - starts[k], root, leaf, threads / sharing);
    }
  });
}

}  // namespace jaxcorr
