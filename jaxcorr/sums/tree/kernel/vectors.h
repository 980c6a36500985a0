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
inline float Abs(float x) { return std::abs(x); }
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

// A bit for each entry of a vector.
using Mask = uint32_t;
constexpr Mask kAllFloats = (1 << kFloats) - 1;

inline Mask MaskOf(Ints flags) {
#if JAXCORR_BYTES == 64
  return _mm512_movepi32_mask(__m512i(flags));
#elif JAXCORR_BYTES == 32
  return _mm256_movemask_ps(Floats(flags));
#else
  return (flags[0] & 1) | (flags[1] & 2) | (flags[2] & 4) | (flags[3] & 8);
#endif
}

inline Mask Less(Floats x, float limit) {
#if JAXCORR_BYTES == 64
  return _mm512_cmp_ps_mask(x, limit - Floats{}, _CMP_LT_OQ);
#else
  return MaskOf(x < limit);
#endif
}

// Calls visit(k) for each axis. Three are the most usual, and need no loop.
template <typename Visit>
[[gnu::always_inline]] inline void EachAxis(int axes, Visit visit) {
  if (axes == 3) {
#pragma GCC unroll 3
    for (int k = 0; k < 3; ++k) visit(k);
  } else {
    for (int k = 0; k < axes; ++k) visit(k);
  }
}

// Writes the numbers of the entries in a mask, counted from `first`, and returns how many they are.
// It may write a whole vector.
inline int List(int32_t* to, Mask mask, int first) {
#if JAXCORR_BYTES == 64
  const __m512i all = __m512i(first + Ints{0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15});
  Store(to, _mm512_mask_compress_epi32(all, mask, all));
#else
  Store(to, first + Load<Ints>(kSetBits[mask].data()));
#endif
  return __builtin_popcount(mask);
}

// Entries of a table of 32 numbers. Only the lowest five bits of each index count.
inline Floats Pick(const float* table, Ints index) {
#if JAXCORR_BYTES == 64
  return _mm512_permutex2var_ps(Load<Floats>(table), __m512i(index), Load<Floats>(table + 16));
#elif JAXCORR_BYTES == 32
  Floats each[4];
  for (int k = 0; k < 4; ++k)
    each[k] = _mm256_permutevar8x32_ps(Load<Floats>(table + 8 * k), __m256i(index));
  const Ints odd = index << 28;
  return index << 27 < 0 ? (odd < 0 ? each[3] : each[2]) : (odd < 0 ? each[1] : each[0]);
#else
  index &= 31;
  return Floats{table[index[0]], table[index[1]], table[index[2]], table[index[3]]};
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
