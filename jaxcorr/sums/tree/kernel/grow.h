// The centres and boxes of a tree's nodes, as `grow` in nodes.py finds them with NumPy.
#pragma once

#include "problem.h"

namespace jaxcorr {

struct Forest {
  const double* x;         // [axis][point]
  const int32_t* members;  // [leaf]: its point, or −1.
  float* centres;          // As in `Tree`.
  double* boxes;           // As in `Tree`, but not yet padded, and zero to start with.
  int64_t axes, points, leaves, roots, parts;

  // Nodes are numbered from 1 within the root, in the same way as in the whole forest.
  void Grow(int64_t root) const {
    const int64_t size = leaves / roots;
    const auto whole = [&](int64_t node, int64_t first) {
      return (roots + root - 1) * first + node;
    };
    const auto box = [&](int64_t node, int64_t first) {
      return boxes + whole(node, first) * (2 * axes + 2);
    };
    const int32_t* own = members + root * size;
    const int64_t filled = std::find(own, own + size, -1) - own;
    std::vector<double> weights(2 * size), variances(2 * size), means(2 * size);
    std::fill_n(&weights[size], filled, 1.0);
    for (int64_t n = size - 1; n; --n) weights[n] = weights[2 * n] + weights[2 * n + 1];
    const auto share = [&](int64_t n) { return weights[2 * n + 1] / std::max(weights[n], 1.0); };

    for (int64_t axis = 0; filled && axis < axes; ++axis) {
      // An empty leaf repeats the point before it, and so widens no box.
      for (int64_t k = 0; k < size; ++k)
        means[size + k] = x[axis * points + own[std::min(k, filled - 1)]];
      for (int64_t first = size; first; first /= 2) {
        for (int64_t n = first; n < std::min(2 * first, size); ++n) {
          const double gap = means[2 * n + 1] - means[2 * n];
          means[n] = means[2 * n] + share(n) * gap;
          variances[n] += gap * gap;
        }
        for (int64_t n = first; n < 2 * first; ++n) {
          double rest = means[n];
          for (int64_t part = 0; part < parts; ++part) {
            rest -= centres[(part * axes + axis) * 2 * leaves + whole(n, first)] = rest;
          }
          if (first * kWidth > size) continue;
          const double* start = &means[n * (size / first)];
          double low = *start, high = *start;
          for (int64_t k = 0; k < size / first; ++k)
            low = std::min(low, start[k]), high = std::max(high, start[k]);
          box(n, first)[axis] = low, box(n, first)[axes + axis] = high;
        }
      }
    }
    for (int64_t first = size / 2; first; first /= 2) {
      for (int64_t n = first; n < 2 * first; ++n) {
        const double s = share(n), within = (1 - s) * variances[2 * n] + s * variances[2 * n + 1];
        variances[n] = s * (1 - s) * variances[n] + within;
        if (first * kWidth > size) continue;
        double total = 0, largest = 0;
        for (int64_t k = n * kWidth; k < (n + 1) * kWidth; ++k) {
          total += weights[k] * variances[k], largest = std::max(largest, variances[k]);
        }
        box(n, first)[2 * axes] = weights[n] ? variances[n] : -1;
        box(n, first)[2 * axes + 1] = std::max(total / std::max(weights[n], 1.0), largest / 4);
      }
    }
  }
};

}  // namespace jaxcorr
