// The pass over a tree's pairs as a call from XLA, and the functions that `library.py` loads.

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include <array>
#include <memory>
#include <numeric>
#include <stdexcept>

#include "grow.h"
#include "problem.h"
#include "shares.h"
#include "sort.h"
#include "threads.h"
#include "xla/ffi/api/ffi.h"

// The walk is compiled once for each instruction set, and one is chosen when a pass starts.
#define JAXCORR_PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define JAXCORR_TARGET(set) \
  JAXCORR_PRAGMA(clang attribute push(__attribute__((target(set))), apply_to = function))
#define JAXCORR_END_TARGET JAXCORR_PRAGMA(clang attribute pop)
#else
#define JAXCORR_TARGET(set) JAXCORR_PRAGMA(GCC push_options) JAXCORR_PRAGMA(GCC target(set))
#define JAXCORR_END_TARGET JAXCORR_PRAGMA(GCC pop_options)
#endif

namespace jaxcorr {
namespace {

namespace ffi = xla::ffi;

namespace portable {
#define JAXCORR_BYTES 16
#include "walk.h"
}  // namespace portable

#ifdef __x86_64__
JAXCORR_TARGET("avx2,fma")
namespace avx2 {
#define JAXCORR_BYTES 32
#include "walk.h"
}  // namespace avx2
JAXCORR_END_TARGET

JAXCORR_TARGET("avx2,fma,avx512f,avx512dq,avx512vl,avx512bw")
namespace avx512 {
#define JAXCORR_BYTES 64
#include "walk.h"
}  // namespace avx512
JAXCORR_END_TARGET

constexpr std::array kMakers{portable::MakeWorker, avx2::MakeWorker, avx512::MakeWorker};

int BestInstructions() {
  const bool avx512 = __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("avx512bw");
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? 1 + avx512 : 0;
}
#else
constexpr std::array kMakers{portable::MakeWorker};
int BestInstructions() { return 0; }
#endif

// Python is told how far a long pass is, and whether Ctrl-C was pressed. It says whether to stop.
using Listener = int (*)(double done, int interrupted);
std::atomic<Listener> listener = nullptr;
std::atomic<bool> closing = false;
std::atomic<int> most_instructions = 2;

int Instructions() { return std::min(BestInstructions(), most_instructions.load()); }

// Returns whether the pass ran to its end.
bool Run(const Problem& problem) {
  const Tree& tree = problem.tree;
  std::atomic<bool> stopped = closing.load();
  std::vector<std::unique_ptr<Worker>> workers(
      std::clamp<int64_t>(tree.roots / 2, 1, ThreadCount()));
  for (auto& worker : workers) worker.reset(kMakers[Instructions()](problem, stopped));
  Schedule schedule(tree.roots, tree.meets);
  std::atomic<int64_t> done = 0;
  int64_t total = 1, looks = 0, tenths = 0;
  Interrupts interrupts;
  const Watch watch([&] {
    constexpr int kQuietLooks = 20;  // Progress is shown after the first second.
    for (int64_t a = 0; looks == kQuietLooks && a < tree.roots; ++a) {
      for (int64_t b = a; b < tree.roots; ++b) total += workers[0]->Cost(a, b);
    }
    const int64_t now = looks++ <= kQuietLooks ? 0 : 10 * done / total;
    // The first report is of nothing done, so that a listener can tell one pass from the last.
    const bool advanced = std::exchange(tenths, now) < now || looks == kQuietLooks + 1;
    const bool interrupted = interrupts.Arrived();
    const Listener tell = listener;
    if (closing || (tell && (interrupted || advanced) && tell(now / 10.0, interrupted))) {
      stopped = true;
      schedule.Abandon();
    }
  });
  InParallel(workers.size(), [&](int k) {
    schedule.Work([&](int64_t a, int64_t b) {
      workers[k]->Meet(a, b);
      done += workers[k]->Cost(a, b);
    });
  });
  return !stopped;
}

// Sums are in double precision, so those of float32 go through a copy.
double* Doubles(const ffi::AnyBuffer& buffer, std::vector<double>& copy) {
  if (buffer.element_type() == ffi::F64) return buffer.typed_data<double>();
  copy.assign(buffer.typed_data<float>(), buffer.typed_data<float>() + buffer.element_count());
  return copy.data();
}

std::vector<double> Copied(const ffi::AnyBuffer& buffer) {
  std::vector<double> copy;
  const double* data = Doubles(buffer, copy);
  return {data, data + buffer.element_count()};
}

// The total of the rows, which are the parts of numbers.
std::vector<double> Added(const ffi::AnyBuffer& parts) {
  const std::vector<double> all = Copied(parts);
  std::vector<double> total(parts.dimensions()[1]);
  for (size_t k = 0; k < all.size(); ++k) total[k % total.size()] += all[k];
  return total;
}

template <typename T>
void RequireFinite(const T* x, size_t count) {
  int bad = 0;
  for (size_t k = 0; k < count; ++k) bad |= !(std::abs(x[k]) <= std::numeric_limits<T>::max());
  if (bad) throw std::domain_error("jaxcorr: positions and edges must be finite.");
}

// The arguments, in the order and with the shapes that `native.py` gives them.
enum {
  kFirst,
  kSecond,
  kCentres,
  kBoxes,
  kPeriods,
  kPatches,
  kMeets,
  kRings,
  kDivisions,
  kLayout,
  kDivided,
  kErrors,
  kCells,
  kConstants
};
using Arguments = std::vector<ffi::AnyBuffer>;

Tree TreeOf(const Arguments& in) {
  Tree tree{};
  const auto shape = in[kCentres].dimensions();
  tree.parts = shape[0], tree.axes = shape[1], tree.nodes = shape[2];
  tree.roots = in[kPatches].element_count();
  while (tree.roots << (tree.height + 1) < tree.nodes) ++tree.height;
  tree.centres = in[kCentres].typed_data<float>();
  tree.boxes = in[kBoxes].typed_data<float>();
  tree.patches = in[kPatches].typed_data<int32_t>();
  tree.meets = in[kMeets].element_count() ? in[kMeets].typed_data<bool>() : nullptr;
  tree.periods = Added(in[kPeriods]);
  for (double period : tree.periods) tree.inverses.push_back(period > 0 ? 1 / period : 0);
  RequireFinite(tree.centres, in[kCentres].element_count());
  RequireFinite(tree.boxes, in[kBoxes].element_count());
  RequireFinite(tree.periods.data(), tree.axes);
  return tree;
}

Binning BinningOf(const Arguments& in) {
  const std::vector<double> rings = Added(in[kRings]), c = Copied(in[kConstants]);
  RequireFinite(rings.data(), rings.size());
  RequireFinite(c.data(), c.size());
  const int32_t* n = in[kLayout].typed_data<int32_t>();
  const Layout layout{n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7]};
  const Direction direction = Direction(n[8]);
  const auto start = [&](int ring) {
    return direction == Direction::kPi && ring ? rings[ring - 1] : 0;
  };
  const bool* divided = in[kDivided].typed_data<bool>();
  std::vector<int> before{0};
  for (size_t k = 0; k <= rings.size(); ++k) before.push_back(before[k] + divided[k]);
  const std::vector<double> ramps = Copied(in[kCells]);
  std::vector<Cell> cells;
  for (const double* x = ramps.data(); x < ramps.data() + ramps.size(); x += 8) {
    cells.push_back({{x[0], x[1], x[2], x[3]}, {x[4], x[5], x[6], x[7]}});
  }
  const double width = start(layout.below + layout.shown);
  const double farthest = n[12] ? std::hypot(width, c[5]) : n[11] ? rings.back() : INFINITY;
  // clang-format off
  return {direction, Ruler(rings), Ruler(Copied(in[kDivisions])), layout, before,
          in[kErrors].typed_data<float>(), cells, n[9] != 0, n[11] != 0, n[12] != 0, n[10],
          c[0], {c[1], c[2], c[3]}, farthest,
          {start(layout.below), width, c[4], c[5]}};
  // clang-format on
}

ffi::Error Pass(ffi::RemainingArgs given, ffi::Result<ffi::AnyBuffer> out, int64_t output,
                int64_t level, int64_t gap, bool symmetric, bool slopes) try {
  Arguments in;
  for (size_t k = 0; k < given.size(); ++k) in.push_back(given.get<ffi::AnyBuffer>(k).value());
  Problem problem{TreeOf(in), BinningOf(in), {}};

  const bool single = out->element_type() == ffi::F32;
  std::vector<double> first, second, result(single ? out->element_count() : 0);
  if (!single) std::fill_n(out->typed_data<double>(), out->element_count(), 0.0);
  std::vector<double*> arrays{Doubles(in[kFirst], first), Doubles(in[kSecond], second)};
  arrays.insert(arrays.begin() + output, single ? result.data() : out->typed_data<double>());

  Sums& sums = problem.sums;
  sums.output = Output(output);
  sums.targets = arrays[0], sums.sources = arrays[1], sums.table = arrays[2];
  const auto table = (sums.output == Output::kTable ? *out : in[kSecond]).dimensions();
  sums.sides = table[1], sums.terms = table[2], sums.bins = table[3], sums.columns = table[4];
  sums.channels = in[kFirst].dimensions()[1];
  if (slopes && sums.output != Output::kTargets) sums.channels /= problem.tree.axes;
  sums.last_read = in[kLayout].typed_data<int32_t>()[13];
  sums.level = level, sums.leaves = problem.tree.nodes / 2, sums.gap = gap;
  sums.symmetric = symmetric, sums.slopes = slopes;

  if (!Run(problem)) return {ffi::ErrorCode::kCancelled, "jaxcorr: the sum was interrupted."};
  if (single) std::copy(result.begin(), result.end(), out->typed_data<float>());
  return ffi::Error::Success();
} catch (const std::domain_error& error) {
  return ffi::Error::InvalidArgument(error.what());
} catch (const std::exception&) {  // Only memory and threads can fail to come.
  return {ffi::ErrorCode::kResourceExhausted, "jaxcorr: out of memory in a sum over pairs."};
}

// The points' order, as `order_in_program` in order.py gives it. Groups from `count` on come last.
ffi::Error Order(ffi::BufferR2<ffi::F32> x, ffi::BufferR1<ffi::S32> groups,
                 ffi::ResultBufferR1<ffi::S32> order, int64_t count, int64_t root) try {
  const int64_t axes = x.dimensions()[0], size = x.dimensions()[1];
  RequireFinite(x.typed_data(), x.element_count());
  const auto group = [&](int64_t i) { return std::min<uint32_t>(groups.typed_data()[i], count); };
  std::vector<int64_t> starts(count + 3);
  for (int64_t i = 0; i < size; ++i) ++starts[group(i) + 2];
  std::partial_sum(starts.begin(), starts.end(), starts.begin());
  std::vector<Point> points(size);
  for (int64_t i = 0; i < size; ++i) {
    Point& point = points[starts[group(i) + 1]++];
    for (int64_t k = 0; k < axes; ++k) point.x[k] = x.typed_data()[k * size + i];
    point.index = i;
  }
  SortGroups(points.data(), starts.data(), count, root, kWidth);
  for (int64_t i = 0; i < size; ++i) order->typed_data()[i] = points[i].index;
  return ffi::Error::Success();
} catch (const std::domain_error& error) {
  return ffi::Error::InvalidArgument(error.what());
} catch (const std::exception&) {
  return {ffi::ErrorCode::kResourceExhausted, "jaxcorr: out of memory in sorting points."};
}

}  // namespace
}  // namespace jaxcorr

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcorr_pass, jaxcorr::Pass,
                              xla::ffi::Ffi::Bind()
                                  .RemainingArgs()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<int64_t>("output")
                                  .Attr<int64_t>("level")
                                  .Attr<int64_t>("gap")
                                  .Attr<bool>("symmetric")
                                  .Attr<bool>("slopes"));

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcorr_order, jaxcorr::Order,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::BufferR2<xla::ffi::F32>>()
                                  .Arg<xla::ffi::BufferR1<xla::ffi::S32>>()
                                  .Ret<xla::ffi::BufferR1<xla::ffi::S32>>()
                                  .Attr<int64_t>("count")
                                  .Attr<int64_t>("root"));

extern "C" {

// `library.py` refuses a build of another number. Raise both whenever an argument changes.
int jaxcorr_interface() { return 5; }

int jaxcorr_threads() { return jaxcorr::ThreadCount(); }

// Returns the instructions that will be used, after limiting them to `most` unless that is
// negative.
int jaxcorr_instructions(int most) {
  if (most >= 0) jaxcorr::most_instructions = most;
  return jaxcorr::Instructions();
}

// With no listener, Python is closing, and so every pass stops.
void jaxcorr_listen(jaxcorr::Listener listener) {
  jaxcorr::listener = listener;
  jaxcorr::closing = !listener;
}

// Sorts each group of points, which are rows of three floats and an index. Returns zero on failure.
int jaxcorr_sort(jaxcorr::Point* points, const int64_t* starts, int groups, int64_t root,
                 int64_t leaf) try {
  jaxcorr::SortGroups(points, starts, groups, root, leaf);
  return 1;
} catch (const std::exception&) {
  return 0;
}

// The arguments are those of a `Forest`. Returns zero on failure.
int jaxcorr_grow(const double* x, const int32_t* members, float* centres, double* boxes,
                 int64_t axes, int64_t points, int64_t leaves, int64_t roots, int64_t parts) try {
  const jaxcorr::Forest forest{x, members, centres, boxes, axes, points, leaves, roots, parts};
  std::atomic<int64_t> next = 0, done = 0;
  jaxcorr::InParallel(std::min<int64_t>(roots, jaxcorr::ThreadCount()), [&](int) {
    try {
      for (int64_t root; (root = next++) < roots; ++done) forest.Grow(root);
    } catch (const std::bad_alloc&) {
    }
  });
  return done == roots;
} catch (const std::exception&) {
  return 0;
}

}  // extern "C"

#pragma GCC visibility pop
