// Sharing the pairs of roots between threads, and watching over them.
#pragma once

#include <sched.h>
#include <signal.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <cstdlib>
#include <functional>
#include <mutex>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

namespace jaxcorr {

inline int ThreadCount() {
  int count = std::thread::hardware_concurrency();
#ifdef __linux__
  cpu_set_t allowed;
  if (sched_getaffinity(getpid(), sizeof allowed, &allowed) == 0) count = CPU_COUNT(&allowed);
#endif
  const char* setting = std::getenv("OMP_NUM_THREADS");
  const long asked = setting ? std::strtol(setting, nullptr, 10) : 0;
  return std::max<long>(1, asked > 0 ? std::min<long>(asked, count) : count);
}

// Runs work(k) for each k below `count`, each on a thread of its own if the system grants one.
inline void InParallel(int count, const std::function<void(int)>& work) {
  std::vector<std::thread> threads;
  threads.reserve(count);
  try {
    for (int k = 1; k < count; ++k) threads.emplace_back(work, k);
  } catch (const std::exception&) {  // The rest of the work is done here.
  }
  work(0);
  for (int k = threads.size() + 1; k < count; ++k) work(k);
  for (std::thread& thread : threads) thread.join();
}

// A task is a pair of roots, and writes only to their sums. In round k, root a meets root a ^ k,
// and each root takes its rounds in order. So the order of every addition is fixed, whatever the
// threads. Rounds in which they do not meet are skipped.
class Schedule {
 public:
  Schedule(int64_t roots, const bool* meets)
      : meets_(meets), rounds_(roots), ready_(roots), waiting_(roots), open_(roots) {
    for (int64_t a = 0; a < roots; ++a) ready_[a] = a;
  }

  void Work(const std::function<void(int64_t, int64_t)>& task) {
    const int64_t roots = rounds_.size();
    std::unique_lock<std::mutex> lock(mutex_);
    while (true) {
      changed_.wait(lock, [&] { return waiting_ || !open_; });
      if (!open_) return changed_.notify_all();
      const int64_t a = ready_[first_], b = a ^ rounds_[a];
      first_ = (first_ + 1) % roots;
      if (--waiting_) changed_.notify_one();
      lock.unlock();
      task(std::min(a, b), std::max(a, b));
      lock.lock();
      Advance(a);
      if (b != a) Advance(b);
    }
  }

  void Abandon() {
    std::lock_guard<std::mutex> lock(mutex_);
    open_ = 0;
    changed_.notify_all();
  }

 private:
  void Advance(int64_t a) {
    const int64_t roots = rounds_.size();
    int64_t& round = rounds_[a];
    const auto skips = [&](int64_t b) {
      return b >= roots || (meets_ && !meets_[std::min(a, b) * roots + std::max(a, b)]);
    };
    while (++round < 2 * roots && skips(a ^ round)) continue;
    if (round == 2 * roots) {
      open_ -= open_ > 0;
    } else if (rounds_[a ^ round] == round) {
      ready_[(first_ + waiting_++) % roots] = a;
    }
  }

  const bool* meets_;  // As `Tree::meets`.
  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<int64_t> rounds_,
      ready_;  // Each root's next round; a ring of roots whose task can start.
  int64_t first_ = 0, waiting_, open_;
};

// Counts each Ctrl-C while any pass runs, and hands it on to the handler that was there.
class Interrupts {
 public:
  Interrupts() {
    std::lock_guard<std::mutex> lock(mutex_);
    struct sigaction ours;
    if (users_++ || sigaction(SIGINT, nullptr, &ours)) return;
    if (ours.sa_flags & SA_SIGINFO || ours.sa_handler == SIG_DFL || ours.sa_handler == SIG_IGN ||
        ours.sa_handler == Note) {
      return;
    }
    before_ = ours;
    ours.sa_handler = Note;
    sigaction(SIGINT, &ours, nullptr);
  }

  ~Interrupts() {
    std::lock_guard<std::mutex> lock(mutex_);
    struct sigaction now;
    if (--users_ == 0 && sigaction(SIGINT, nullptr, &now) == 0 && now.sa_handler == Note) {
      sigaction(SIGINT, &before_, nullptr);
    }
  }

  bool Arrived() {
    const int count = count_;
    return std::exchange(seen_, count) != count;
  }

 private:
  static void Note(int signal) {
    ++count_;
    before_.sa_handler(signal);
  }

  static inline std::mutex mutex_;
  static inline int users_ = 0;
  static inline struct sigaction before_;
  static inline std::atomic<int> count_ = 0;
  int seen_ = count_;
};

// Calls `look` twenty times a second, from a thread of its own, until it is destroyed.
class Watch {
 public:
  explicit Watch(std::function<void()> look)
      : thread_([this, look] {
          std::unique_lock<std::mutex> lock(mutex_);
          while (!ended_.wait_for(lock, std::chrono::milliseconds(50), [&] { return over_; }))
            look();
        }) {}

  ~Watch() {
    mutex_.lock();
    over_ = true;
    mutex_.unlock();
    ended_.notify_one();
    thread_.join();
  }

 private:
  std::mutex mutex_;
  std::condition_variable ended_;
  bool over_ = false;
  std::thread thread_;
};

}  // namespace jaxcorr
