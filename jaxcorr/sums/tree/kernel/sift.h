// Finding the pairs that may be read, when nobody reads those beyond a ball or a cylinder.
//
// Most pairs of two tiles at its surface are beyond it. They cost a distance and no more, since
// only the others are listed, to be located and added.

// That ball or cylinder, widened so that it holds every pair of two nodes that is read.
class Reach {
 public:
  Reach(const Problem& problem, Node t, Node u, double error) : sight_(problem.binning.sight) {
    const Tree& tree = problem.tree;
    const Binning& bins = problem.binning;
    const double* cylinder = bins.cylinder;
    const double radius = bins.farthest;
    square_ = kWider * (radius + error) * (radius + error);
    if (!bins.cylindrical) return;
    const double slip = error + radius * (sight_ < 0 ? Aim(tree, t, u, bins.observer) : 0);
    if (sight_ >= 0) line_[sight_] = 1;
    along_ = cylinder[3] + slip + (kWider - 1) * radius;
    across_ = (cylinder[1] + slip) * (cylinder[1] + slip) + (kWider - 1) * square_;
  }

  template <bool kCylinder>
  [[gnu::always_inline]] Mask Holds(Floats x, Floats y, Floats z) const {
    const Floats square = x * x + y * y + z * z;
    const Mask in_ball = Less(square, square_);
    if (!kCylinder) return in_ball;
    // As in `Lags`, an axis of sight is third.
    const Floats along = sight_ < 0 ? x * line_[0] + y * line_[1] + z * line_[2] : z;
    return in_ball & Less(Abs(along), along_) & Less(square - along * along, across_);
  }

  // Whether the cylinder misses every lag in a box, which has this middle and these half sides.
  template <typename V>
  [[gnu::always_inline]] auto Misses(const V (&middle)[3], const float* halves) const {
    V square = {}, nearest = {}, along = {};
    float depth = 0, width = 0;
#pragma GCC unroll 3
    for (int k = 0; k < 3; ++k) {
      const V gap = Max(Abs(middle[k]) - halves[k], 0.0f);
      nearest += k == sight_ ? V{} : gap * gap;
      square += middle[k] * middle[k], along += middle[k] * line_[k];
      depth += halves[k] * std::abs(line_[k]), width += halves[k] * halves[k];
    }
    const auto too_deep = Abs(along) > along_ + depth;
    if (sight_ >= 0) return too_deep | (nearest > across_);
    const float wide = std::sqrt(across_) + std::sqrt(width);
    return too_deep | (nearest > square_) | (square - along * along * kWider > wide * wide);
  }

 private:
  // Takes the line of sight to the nodes' middle, and returns how far any pair's own turns from it.
  // A turn of one radian already leaves nothing but the ball.
  double Aim(const Tree& tree, Node t, Node u, const double* observer) {
    double line[3], length = 0, width = 0;
    for (int k = 0; k < 3; ++k) {
      const double lows = double{tree.Low(t)[k]} + tree.Low(u)[k];
      const double highs = double{tree.High(t)[k]} + tree.High(u)[k];
      line[k] = (lows + highs) / 2 - 2 * observer[k];
      length += line[k] * line[k], width += (highs - lows) * (highs - lows) / 4;
    }
    length = std::sqrt(length), width = std::sqrt(width);
    for (int k = 0; k < 3; ++k) line_[k] = length > 0 ? line[k] / length : 0;
    return 2 * width < length ? width / (length - width) : 1;
  }

  static constexpr float kWider = 1 + 1e-5f;  // For float32's round-off in a square.
  int sight_;
  float square_, along_ = 0, across_ = 0, line_[3] = {};  // `across_` is a square too.
};

template <bool kCylinder, typename Lags>
[[gnu::noinline]] void Sift(const Lags lags, const Reach reach, Batch& batch) {
  // A tile meets itself in one order, and then every row is in the batch.
  const bool distinct = batch.first_row.index != batch.first_lane.index;
  const int rows = batch.rows;
  int count = 0;
  for (int i = 0; i < rows; ++i) {
    const uint32_t later = distinct ? ~0u : ~1u << i;
#pragma GCC unroll 8
    for (int v = 0; v < kWidth / kFloats; ++v) {
      const Mask held =
          reach.Holds<kCylinder>(lags.Along(0, i, v), lags.Along(1, i, v), lags.Along(2, i, v));
      count += List(batch.listed + count, held & later >> v * kFloats, i * kWidth + v * kFloats);
    }
  }
  // The last row of the list is filled with a pair that is in it, and so is seldom in doubt.
  const Ints first = (count ? batch.listed[0] : 0) + Ints{};
  for (int j = 0; j < kWidth; j += kFloats) Store(batch.listed + count + j, first);
  batch.count = count;
}
