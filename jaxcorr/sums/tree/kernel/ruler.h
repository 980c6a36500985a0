// Counting the limits that a number has reached, in a time that does not depend on how many they
// are.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <vector>

namespace jaxcorr {

class Ruler {
 public:
  // How vectors count among some of the limits. They divide by the spacing of a run of even ones,
  // and compare with the others.
  struct Window {
    int lowest, first;  // The least count, and the run's.
    bool has_run;
    float scale, offset, least, most, sure;
    const float *others[2], *ends[2];
    // If there are few enough: all the limits, from the second of 32 places, to search by halves.
    const float* sorted;
    int first_step;
  };

  explicit Ruler(std::vector<double> limits) : limits_(std::move(limits)) {
    double floor = 0;
    for (double& limit : limits_) floor = limit = std::max(floor, limit);
    rounded_.assign(limits_.begin(), limits_.end());
    for (double limit : limits_) squares_.push_back(limit * limit);
    for (int k = 0; k < kSearched; ++k) {
      sorted_[0][k] = !k ? -INFINITY : k <= size() ? rounded_[k - 1] : INFINITY;
      sorted_[1][k] = !k ? -INFINITY : k <= size() ? squares_[k - 1] : INFINITY;
    }
    while (2 * first_step_ <= size()) first_step_ *= 2;
    MakeTable();
    FindEvenRun();
  }

  int size() const { return limits_.size(); }
  bool IsSearched() const { return size() < kSearched; }
  double operator[](int k) const { return limits_[k]; }

  // The bits of a positive double rise with it, so the leading ones say where to start counting.
  int Count(double x) const {
    int count = table_[Cell(x)];
    while (count < size() && x >= limits_[count]) ++count;
    return count;
  }

  // For numbers whose counts are known to be from `lowest` to `highest`.
  Window Between(int lowest, int highest) const {
    int first = std::max(lowest, even_first_), last = std::min(highest, even_last_);
    if (last - first < kLeastRun) first = last = lowest;
    const float* all = rounded_.data();
    return {lowest,
            first,
            first < last,
            scale_,
            offset_,
            first + 0.5f,
            last + 0.5f,
            0.5f - margin_,
            {all + lowest, all + last},
            {all + first, all + highest},
            IsSearched() ? sorted_[0] : nullptr,
            first_step_};
  }

  // The same for the squares of the numbers, which are compared with every limit.
  Window BetweenSquares(int lowest, int highest) const {
    const float* all = squares_.data();
    return {lowest,
            0,
            false,
            0,
            0,
            0,
            0,
            0,
            {all + lowest, all},
            {all + highest, all},
            IsSearched() ? sorted_[1] : nullptr,
            first_step_};
  }

 private:
  static constexpr int kDigits = 8;  // The table has 2^kDigits cells in each of at most 64 octaves.
  static constexpr int kLeastRun = 6, kSearched = 32;

  static int Leading(double x) {
    int64_t bits;
    std::memcpy(&bits, &x, sizeof bits);
    return bits >> (52 - kDigits);
  }

  int Cell(double x) const { return std::clamp(Leading(x), first_cell_, last_cell_) - first_cell_; }

  void MakeTable() {
    const auto positive = std::upper_bound(limits_.begin(), limits_.end(), 0.0);
    if (positive != limits_.end()) {
      last_cell_ = Leading(limits_.back()) + 1;
      first_cell_ = std::max(Leading(*positive), last_cell_ - (64 << kDigits));
    }
    for (int k = 0; k < size(); ++k) table_.resize(Cell(limits_[k]) + 1, k);
    table_.resize(last_cell_ - first_cell_ + 1, size());
  }

  // The longest run of evenly spaced limits. Limit k then has the place k + 1.
  void FindEvenRun() {
    for (int first = 0, k = 2; k <= size(); ++k) {
      const double step = limits_[first + 1] - limits_[first];
      if (k < size() && std::abs(limits_[k] - limits_[k - 1] - step) < 1e-3 * step) continue;
      if (k - first > even_last_ - even_first_ && step > 1e-12) even_first_ = first, even_last_ = k;
      first = k - 1;
    }
    if (even_first_ == even_last_) return;
    const double low = limits_[even_first_], high = limits_[even_last_ - 1];
    const double scale = (even_last_ - 1 - even_first_) / (high - low);
    const double offset = even_first_ + 1 - low * scale;
    for (int k = even_first_; k < even_last_; ++k) {
      margin_ = std::max<float>(margin_, std::abs(limits_[k] * scale + offset - (k + 1)));
    }
    margin_ += 4e-7 * (high * scale + even_last_);  // For float32's round-off in the place.
    scale_ = scale, offset_ = offset;
    if (margin_ > 0.01) even_last_ = even_first_;
  }

  std::vector<double> limits_;
  std::vector<float> rounded_, squares_;
  std::vector<int> table_;
  float sorted_[2][kSearched];
  int first_step_ = 1;
  int first_cell_ = 0, last_cell_ = 0, even_first_ = 0, even_last_ = 0;
  float scale_ = 0, offset_ = 0, margin_ = 0;
};

}  // namespace jaxcorr
