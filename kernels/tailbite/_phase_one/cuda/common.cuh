// What every kernel shares. NVRTC has no standard headers, so nothing here includes one.

typedef long long int64;

constexpr unsigned kWholeWarp = 0xffffffffu;
constexpr int64 kNoPath = 0x7fffffffffffffffLL;

// The start of a chunk's results. Mirrored by STATUS in layouts.py, and zero at first.
struct Status {
  int open_count;
  int open_metric_bytes;  // of the widest metrics among the open blocks
  int nan_from_end;       // blocks minus the index of the first block with a NaN
  int seen;               // the flags of Seen in _arrays.py
};

// Where a word may start, as in _coding/words.py.
enum Start { kBiting, kAtZero, kAnywhere };

// A chunk on the device. Mirrored by JOB in layouts.py.
struct Job {
  void* values;   // [block, step, n] prepared integers: int64 if `wide`, else int
  int64* totals;  // [block] Σ|value|
  Status* status;
  double* metrics;
  unsigned char* bits;
  unsigned char* informed;  // null without a CRC; see Chunk in backend.py
  // Open blocks, packed into slots in the order in which they finish.
  int64* open_blocks;
  int64* open_best;
  int64* open_starts;  // [slot, state] π of the last pass
  int64* open_bounds;  // [slot, state]
  // A launch takes the blocks whose total is in this range, which its metrics can hold.
  int64 least_total, most_total;
  int metric_bytes;
  int blocks, steps, n, memory, start, passes, wide, message_bits;
  int generators[16];
};

__device__ __forceinline__ int lane_number() { return threadIdx.x & 31; }

__device__ __forceinline__ int64 value_at(const Job& job, int64 place) {
  return job.wide ? ((const int64*)job.values)[place] : ((const int*)job.values)[place];
}

__device__ __forceinline__ int output_of(int branch_register, int generator) {
  return __popc(branch_register & generator) & 1;
}

// Halves are added in the order of `sum_of` in _jit/vectors.py, so floats round as on the CPU.
template <class T>
__device__ __forceinline__ T warp_sum(T value) {
  for (int width = 16; width; width >>= 1) value += __shfl_xor_sync(kWholeWarp, value, width);
  return value;
}

template <class T>
__device__ __forceinline__ T warp_min(T value) {
  for (int width = 16; width; width >>= 1) {
    const T other = __shfl_xor_sync(kWholeWarp, value, width);
    value = other < value ? other : value;
  }
  return value;
}

#if __CUDA_ARCH__ >= 800
__device__ __forceinline__ int warp_sum(int value) { return __reduce_add_sync(kWholeWarp, value); }
__device__ __forceinline__ int warp_min(int value) { return __reduce_min_sync(kWholeWarp, value); }
#endif

template <class T>
__device__ __forceinline__ T warp_max(T value) {
  return -warp_min(-value);
}
