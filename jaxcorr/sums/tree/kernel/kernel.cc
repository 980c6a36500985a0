// The pass over a tree's pairs as a call from XLA, and the functions that `library.py` loads.

#ifdef __x86_64__
#include <immintrin.h>
#endif

#include <array>
#include <memory>

#include "grow.h"
#include "problem.h"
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
  Schedule schedule(tree.roots);
  std::atomic<int64_t> done = 0;
  int64_t total = 1, looks = 0, tenths = 0;
  Interrupts interrupts;
  const Watch watch([&] {
    constexpr int kQuietLooks = 20;  // Progress is shown after the first second.
    for (int64_t a = 0; looks == kQuietLooks && a < tree.roots; ++a) {
      for (int64_t b = a; b < tree.roots; ++b) total += workers[0]->Cost(a, b);
    }
    const int64_t now = looks++ < kQuietLooks ? 0 : 10 * done / total;
    const bool interrupted = interrupts.Arrived(), advanced = std::exchange(tenths, now) < now;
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

template <typename T>
bool AllFinite(const T* x, size_t count) {
  int bad = 0;
  for (size_t k = 0; k < count; ++k) bad |= !(std::abs(x[k]) <= std::numeric_limits<T>::max());
  return !bad;
}

// The shapes are those that `native.py` gives. `first` and `second` are the two of the targets, the
// sources and the table that are not the output, in that order.
ffi::Error Pass(ffi::AnyBuffer first, ffi::AnyBuffer second, ffi::BufferR3<ffi::F32> centres,
                ffi::BufferR2<ffi::F32> boxes, ffi::BufferR2<ffi::F32> periods,
                ffi::BufferR1<ffi::S32> patches, ffi::BufferR1<ffi::PRED> skipped,
                ffi::AnyBuffer rings, ffi::AnyBuffer divisions, ffi::BufferR1<ffi::S32> layout,
                ffi::BufferR1<ffi::PRED> divided, ffi::BufferR1<ffi::F32> errors,
                ffi::AnyBuffer nodes, ffi::AnyBuffer constants, ffi::Result<ffi::AnyBuffer> result,
                int64_t output, int64_t direction, int64_t level, int64_t gap, bool symmetric,
                bool curved) try {
  const auto shape = centres.dimensions();
  Tree tree{centres.typed_data(),
            boxes.typed_data(),
            patches.typed_data(),
            skipped.typed_data(),
            std::vector<double>(shape[1]),
            {},
            shape[0],
            shape[1],
            shape[2],
            patches.dimensions()[0],
            0};
  while (tree.roots << (tree.height + 1) < tree.nodes) ++tree.height;
  for (size_t k = 0; k < periods.element_count(); ++k) {
    tree.periods[k % tree.axes] += periods.typed_data()[k];
  }
  for (double period : tree.periods) tree.inverses.push_back(period > 0 ? 1 / period : 0);
  const std::vector<double> c = Copied(constants), limits = Copied(rings);
  if (!AllFinite(tree.centres, centres.element_count()) ||
      !AllFinite(tree.boxes, boxes.element_count()) || !AllFinite(limits.data(), limits.size()) ||
      !AllFinite(tree.periods.data(), tree.axes) || !AllFinite(c.data(), c.size())) {
    return ffi::Error::InvalidArgument("jaxcorr: positions and edges must be finite.");
  }

  ffi::AnyBuffer& out = *result;
  const bool for_table = Output(output) == Output::kTable;
  std::vector<double> copies[3];
  if (out.element_type() == ffi::F64) {
    std::fill_n(out.typed_data<double>(), out.element_count(), 0.0);
  } else {
    copies[2].resize(out.element_count());
  }
  double *x = Doubles(first, copies[0]), *y = Doubles(second, copies[1]);
  double* z = copies[2].empty() ? out.typed_data<double>() : copies[2].data();
  const auto values = first.dimensions(), table = (for_table ? out : second).dimensions();
  const int32_t* n = layout.typed_data();
  std::vector<int> before{0};
  for (size_t k = 0; k < divided.element_count(); ++k)
    before.push_back(before[k] + divided.typed_data()[k]);
  const Problem problem{tree,
                        {Direction(direction),
                         Ruler(limits),
                         Ruler(Copied(divisions)),
                         {n[0], n[1], n[2], n[3], n[4], n[5]},
                         before,
                         errors.typed_data(),
                         Copied(nodes),
                         curved,
                         n[6],
                         c[0],
                         {c[1], c[2], c[3]},
                         {c[4], c[5], c[6], c[7]}},
                        {Output(output), Output(output) == Output::kTargets ? z : x,
                         for_table                            ? y
                         : Output(output) == Output::kSources ? z
                                                              : x,
                         for_table ? z : y, values[1], values[2], table[1], table[2], table[3],
                         int(level), tree.nodes / 2, gap, symmetric}};
  if (!Run(problem)) return {ffi::ErrorCode::kCancelled, "jaxcorr: the sum was interrupted."};
  if (!copies[2].empty()) std::copy(copies[2].begin(), copies[2].end(), out.typed_data<float>());
  return ffi::Error::Success();
} catch (const std::exception&) {  // Only memory and threads can fail to come.
  return {ffi::ErrorCode::kResourceExhausted, "jaxcorr: out of memory in a sum over pairs."};
}

}  // namespace
}  // namespace jaxcorr

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxcorr_pass, jaxcorr::Pass,
                              xla::ffi::Ffi::Bind()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::BufferR3<xla::ffi::F32>>()
                                  .Arg<xla::ffi::BufferR2<xla::ffi::F32>>()
                                  .Arg<xla::ffi::BufferR2<xla::ffi::F32>>()
                                  .Arg<xla::ffi::BufferR1<xla::ffi::S32>>()
                                  .Arg<xla::ffi::BufferR1<xla::ffi::PRED>>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::BufferR1<xla::ffi::S32>>()
                                  .Arg<xla::ffi::BufferR1<xla::ffi::PRED>>()
                                  .Arg<xla::ffi::BufferR1<xla::ffi::F32>>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Arg<xla::ffi::AnyBuffer>()
                                  .Ret<xla::ffi::AnyBuffer>()
                                  .Attr<int64_t>("output")
                                  .Attr<int64_t>("direction")
                                  .Attr<int64_t>("level")
                                  .Attr<int64_t>("gap")
                                  .Attr<bool>("symmetric")
                                  .Attr<bool>("curved"));

extern "C" {

// `library.py` refuses a build of another number. Raise both whenever an argument changes.
int jaxcorr_interface() { return 1; }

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
  const int threads = jaxcorr::ThreadCount(), sharing = groups > 2 * threads ? threads : 1;
  std::atomic<int> next = 0;
  jaxcorr::InParallel(sharing, [&](int) {
    for (int k; (k = next++) < groups;) {
      jaxcorr::Sort(points + starts[k], starts[k + 1] - starts[k], root, leaf, threads / sharing);
    }
  });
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
