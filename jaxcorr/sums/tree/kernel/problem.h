// What a pass over the pairs is given. `nodes.py`, `locator.py` and `form.py` explain each part.
#pragma once

#include <array>
#include <cstdint>
#include <limits>

#include "ruler.h"

#define JAXCORR_INLINE __attribute__((always_inline))

namespace jaxcorr {

constexpr int kTileHeight = 5;
constexpr int kWidth = 1 << kTileHeight;
constexpr int kStepBits = 20;

// A number for each pair of two tiles.
template <typename T>
using PerPair = T[kWidth][kWidth];

// For each byte, which of its bits are set.
inline constexpr auto kSetBits = [] {
  std::array<std::array<int32_t, 8>, 256> table{};
  for (int byte = 0; byte < 256; ++byte) {
    for (int bit = 0, count = 0; bit < 8; ++bit) {
      if (byte >> bit & 1) table[byte][count++] = bit;
    }
  }
  return table;
}();

// The nearest image of a lag. Adding 1.5 / epsilon rounds to a whole number on every processor.
inline double Wrapped(double lag, double period, double inverse) {
  constexpr double kRounder = 1.5 / std::numeric_limits<double>::epsilon();
  return lag - period * ((lag * inverse + kRounder) - kRounder);
}

// A node of the heap, whose children are 2 · index and the next. Points have a height of zero.
struct Node {
  int64_t index;
  int height;

  Node Child(int k) const { return {2 * index + k, height - 1}; }
  Node Tile() const { return {index * kWidth, height - kTileHeight}; }  // The first of its nodes.
};

struct Tree {
  const float* centres;          // [part][axis][node]
  const float* boxes;            // [node][low corner, high corner, scatter, its nodes' scatter]
  const int32_t* patches;        // [root]
  const bool* meets;             // [root][root], or null if all do.
  std::vector<double> periods;   // Zero for an open axis.
  std::vector<double> inverses;  // Of the periods, or zero.
  int64_t parts, axes, nodes, roots;
  int height;  // Of a root.

  const float* Low(Node node) const { return boxes + node.index * (2 * axes + 2); }
  const float* High(Node node) const { return Low(node) + axes; }
  float Scatter(Node node) const { return Low(node)[2 * axes]; }
  float NodeScatter(Node node) const { return Low(node)[2 * axes + 1]; }
  bool IsEmpty(Node node) const { return Scatter(node) < 0; }
  Node Root(int64_t k) const { return {roots + k, height}; }
  bool Meet(int64_t a, int64_t b) const { return !meets || meets[a * roots + b]; }

  const float* Part(int64_t part, int64_t axis, Node node) const {
    return centres + (part * axes + axis) * nodes + node.index;
  }

  double Centre(int64_t axis, Node node) const {
    double x = 0;
    for (int64_t part = 0; part < parts; ++part) x += *Part(part, axis, node);
    return x;
  }

  double Lag(int64_t axis, Node i, Node j) const {
    return Wrapped(Centre(axis, i) - Centre(axis, j), periods[axis], inverses[axis]);
  }
};

enum class Direction { kNone, kSectors, kMu, kPi };

// The order of the bins, for `Bins.bin_of` and `SightBins.bin_of`.
struct Layout {
  int first_ring;  // The bin of the first ring, if it is hidden or has no line of sight.
  int below, shown, divisions, hidden_divisions;
  int first_hidden_division;
  int hidden_step;  // The hidden divisions to each one from there on, shifted by `kStepBits`.
  int skipped;      // So many rings from `below` on have no hidden bins.
};

// On the linear basis a share rises from `start` with this slope. It is 0 to `low`, and 1 from
// `high`.
struct Ramp {
  double start, slope, low, high;
};

// The ramps of a bin. One with no radial slope does not count.
struct Cell {
  Ramp radial, turn;
};

struct Binning {
  Direction direction;
  Ruler rings, divisions;
  Layout layout;
  std::vector<int> divided;  // [ring]: how many of those before it depend on direction.
  const float* errors;       // [ring]: the variance that a slop allows in a distance.
  std::vector<Cell> cells;   // [bin], on the linear basis.
  bool curved;
  bool bounded;      // Whether nobody reads the sums of the last ring.
  bool cylindrical;  // With bins of π: whether nobody reads a hidden bin.
  int sight;         // The axis of the line of sight, or −1 if it is from the observer.
  double leeway, observer[3];
  double farthest;     // The distance from which nobody reads a pair's sums.
  double cylinder[4];  // With bins of π: where r_p starts and ends, and where |π| does.
};

enum class Output { kTargets, kSources, kTable };

struct Sums {
  Output output;
  double *targets, *sources;  // [node][channel][column]
  double* table;              // [row][side][term][bin][column]
  int64_t channels, columns, sides, terms;
  int64_t bins;         // The last is for what does not count.
  int64_t last_read;    // Nobody reads the sums of a later bin.
  int level;            // Nodes below this height share the row of their ancestor.
  int64_t leaves, gap;  // The rows of the leaves come this much earlier than their numbers.
  bool symmetric;       // Whether nodes up to `level` may swap their targets and sources.
  bool slopes;          // Whether each channel's targets are a vector, along which its node moves.

  // Writes where the sums of `count` nodes of a tile start, if the table starts at `start`.
  void Rows(Node first, const int* offsets, int count, double* start, double** out) const {
    const int shift = std::max(0, level - first.height);
    const int64_t size = sides * terms * bins * columns, row = first.index >> shift;
    start += (row >= leaves ? row - gap : row) * size;
    for (int k = 0; k < count; ++k) out[k] = start + ((offsets ? offsets[k] : k) >> shift) * size;
  }
};

struct Problem {
  Tree tree;
  Binning binning;
  Sums sums;
};

// What the boxes of two nodes say of their pairs.
struct Span {
  int lowest, highest;  // The rings that they can be in.
  int lowest_across;    // With bins of π, the lowest ring of r_p.
  bool divided;         // Whether their bins can depend on direction.
  bool unread;          // Whether nobody reads any of their sums.
};

// Some nodes of a tile, the rows, each paired with a run of nodes, the lanes.
struct Batch {
  Node first_row, first_lane;
  int rows, lanes;
  int side;                 // One if they are in different patches.
  int lowest, highest;      // The range of the bins that count.
  int offsets[2 * kWidth];  // Of each row from `first_row`. The rest is room to write a vector.
  // Unless this is negative, only so many pairs are taken, and `bins` are theirs in turn.
  int count;
  alignas(64) PerPair<int> bins;
  alignas(64) int listed[kWidth * (kWidth + 1)];  // Each one's row · kWidth + its lane.

  int RowsOfBins() const { return count < 0 ? rows : (count + kWidth - 1) / kWidth; }
  Node Row(int i) const { return {first_row.index + offsets[i], first_row.height}; }
  Node Lane(int j) const { return {first_lane.index + j, first_lane.height}; }
};

// One thread's share of a pass, in some instruction set.
struct Worker {
  virtual ~Worker() = default;
  virtual void Meet(int64_t root, int64_t other_root) = 0;
  // A guess at the time that takes, for a measure of progress.
  virtual int64_t Cost(int64_t root, int64_t other_root) const = 0;
};

}  // namespace jaxcorr
