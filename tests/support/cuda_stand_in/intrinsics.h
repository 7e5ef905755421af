// The CUDA intrinsics that the kernels use, for the CPU.
#pragma once

#include "scheduler.h"

// A hint to NVRTC. Here it is checked.
#define __builtin_assume(claim) ((claim) ? void() : simt::trap("a false assumption: " #claim))
inline bool __isGlobal(const void* address) { return address != nullptr; }

// ---- Arithmetic (abs and the C math functions come from the host headers) ----

#define SIMT_MIN_MAX(Result, A, B)                                      \
  inline Result min(A a, B b) { return (Result)a < (Result)b ? a : b; } \
  inline Result max(A a, B b) { return (Result)a > (Result)b ? a : b; }
#define SIMT_INTEGER_MIN_MAX(T)                    \
  SIMT_MIN_MAX(T, T, T)                            \
  SIMT_MIN_MAX(unsigned T, unsigned T, unsigned T) \
  SIMT_MIN_MAX(unsigned T, unsigned T, T)          \
  SIMT_MIN_MAX(unsigned T, T, unsigned T)
SIMT_INTEGER_MIN_MAX(int)
SIMT_INTEGER_MIN_MAX(long)
SIMT_INTEGER_MIN_MAX(long long)

// The build forbids g++ to fuse a multiplication and an addition.
inline float __fadd_rn(float a, float b) { return a + b; }
inline float __fsub_rn(float a, float b) { return a - b; }
inline float __fmul_rn(float a, float b) { return a * b; }
inline float __fdiv_rn(float a, float b) { return a / b; }
inline double __dmul_rn(double a, double b) { return a * b; }
inline float __fsqrt_rn(float a) { return sqrtf(a); }

// A delay that waits for the clock ends at once here.
inline long long clock64() {
  static long long cycles;
  return cycles += 1LL << 40;
}

// ---- Bit casts and bit manipulation ----

inline long long __double_as_longlong(double x) { return simt::load<long long>(&x); }
inline double __longlong_as_double(long long x) { return simt::load<double>(&x); }
inline unsigned __float_as_uint(float x) { return simt::load<unsigned>(&x); }
inline float __uint_as_float(unsigned x) { return simt::load<float>(&x); }

inline int __ffsll(long long x) { return __builtin_ffsll(x); }
inline unsigned __brev(unsigned x) {
  unsigned reversed = 0;
  for (int i = 0; i < 32; ++i) reversed |= (x >> i & 1) << (31 - i);
  return reversed;
}
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __popc(unsigned x) { return __builtin_popcount(x); }

inline unsigned __byte_perm(unsigned low, unsigned high, unsigned selector) {
  const simt::Word bytes = simt::Word(high) << 32 | low;
  unsigned result = 0;
  for (int i = 0; i < 4; ++i) result |= (bytes >> 8 * (selector >> 4 * i & 7) & 0xFF) << 8 * i;
  return result;
}

// PTX's prmt: as __byte_perm, but a selector's top bit fills the byte with its sign.
inline unsigned simt_prmt(unsigned low, unsigned high, unsigned selector) {
  unsigned result = __byte_perm(low, high, selector);
  for (int i = 0; i < 4; ++i) {
    if (!(selector >> 4 * i & 8)) continue;
    result = result >> 8 * i & 0x80 ? result | 0xFFu << 8 * i : result & ~(0xFFu << 8 * i);
  }
  return result;
}

inline unsigned __funnelshift_l(unsigned low, unsigned high, unsigned shift) {
  return (simt::Word(high) << 32 | low) << (shift & 31) >> 32;
}

inline unsigned __funnelshift_r(unsigned low, unsigned high, unsigned shift) {
  return (simt::Word(high) << 32 | low) >> (shift & 31);
}

// ---- Memory (fibers are never preempted, so plain updates are atomic) ----

#define SIMT_ATOMIC(name, expression)               \
  template <class T>                                \
  T name(T* address, std::common_type_t<T> value) { \
    const T old = *address;                         \
    *address = (expression);                        \
    return old;                                     \
  }
SIMT_ATOMIC(atomicAdd, old + value)
SIMT_ATOMIC(atomicMax, max(old, value))
SIMT_ATOMIC(atomicOr, old | value)

// ---- Barriers and warp collectives ----

inline void __syncthreads() { simt::yield(simt::State::AtBarrier); }
inline void __syncwarp(unsigned mask = ~0u) { simt::exchange(simt::Op::Sync, mask, 0); }

// Unary plus widens char and short to int, as CUDA's overloads do.
#define SIMT_SHUFFLE(name, op)                                                \
  template <class T>                                                          \
  auto name(unsigned mask, T value, unsigned operand, int width = warpSize) { \
    return simt::shuffle(simt::Op::op, mask, +value, operand, width);         \
  }
SIMT_SHUFFLE(__shfl_sync, Shuffle)
SIMT_SHUFFLE(__shfl_xor_sync, Xor)

inline unsigned __ballot_sync(unsigned mask, int predicate) {
  const unsigned vote = unsigned(predicate != 0) << simt::current->lane;
  return simt::reduce(simt::Op::Vote, mask, vote, [](unsigned a, unsigned b) { return a | b; });
}
inline int __any_sync(unsigned mask, int predicate) { return __ballot_sync(mask, predicate) != 0; }

#define SIMT_REDUCE(name, T, expression)                                                       \
  inline T name(unsigned mask, T value) {                                                      \
    return simt::reduce(simt::Op::Reduce, mask, value, [](T a, T b) { return (expression); }); \
  }
SIMT_REDUCE(__reduce_add_sync, int, a + b)
SIMT_REDUCE(__reduce_min_sync, int, min(a, b))
