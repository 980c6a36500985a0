// Vectors as wide as one instruction set's, in the notation that GCC and Clang share.
// This and the headers that use it are included once for each set, with its own JAXCORR_BYTES.

template <typename T, int kCount>
using Vector [[gnu::vector_size(kCount * sizeof(T))]] = T;

constexpr int kBytes = JAXCORR_BYTES, kFloats = kBytes / 4, kDoubles = kBytes / 8;
using Floats = Vector<float, kFloats>;
using Ints = Vector<int32_t, kFloats>;
using Doubles = Vector<double, kDoubles>;

template <typename V, typename T>
V Load(const T* from) {
  V x;
  std::memcpy(&x, from, sizeof x);
  return x;
}

template <typename V, typename T>
void Store(T* to, V x) {
  std::memcpy(to, &x, sizeof x);
}

// These take numbers too, so that a formula serves both the exact rule and its quick form.
template <typename V, typename W>
V Max(V x, W y) {
  return x > y ? x : y - V{};
}

template <typename V, typename W>
V Min(V x, W y) {
  return x < y ? x : y - V{};
}

inline double Abs(double x) { return std::abs(x); }
inline Floats Abs(Floats x) { return Floats(Ints(x) & 0x7fffffff); }

// Compilers do not find these two instructions by themselves.
inline Floats Sqrt(Floats x) {
#if JAXCORR_BYTES == 64
  return _mm512_maskz_sqrt_ps(-1, x);
#elif JAXCORR_BYTES == 32
  return _mm256_sqrt_ps(x);
#else
  return Floats{std::sqrt(x[0]), std::sqrt(x[1]), std::sqrt(x[2]), std::sqrt(x[3])};
#endif
}

inline Doubles Widened(const int32_t* from) {
#if JAXCORR_BYTES == 64
  return _mm512_maskz_cvtepi32_pd(-1, Load<__m256i>(from));
#elif JAXCORR_BYTES == 32
  return _mm256_cvtepi32_pd(Load<__m128i>(from));
#else
  return Doubles{double(from[0]), double(from[1])};
#endif
}

// The sum of the entries, by halves.
template <typename T, int kCount>
T Total(Vector<T, kCount> x) {
  if constexpr (kCount == 2) {
    return x[0] + x[1];
  } else {
    Vector<T, kCount / 2> halves[2];
    std::memcpy(halves, &x, sizeof x);
    return Total<T, kCount / 2>(halves[0] + halves[1]);
  }
}

// As `Wrapped` in problem.h, with the instructions of this set.
template <typename V, typename T>
V Wrapped(V lag, T period, T inverse) {
  constexpr T kRounder = 1.5 / std::numeric_limits<T>::epsilon();
  return lag - period * ((lag * inverse + kRounder) - kRounder);
}
