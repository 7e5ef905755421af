// Received values to integers and back to metrics, a warp for each block.
// The files in _prepare/ give the rules and the reasons; the results are the same.
#include "common.cuh"

// In the order of ELEMENT_TYPES in layouts.py.
enum Element { kI8, kI16, kI32, kI64, kU8, kU16, kU32, kU64, kF16, kF32, kF64 };

// Mirrored by RECEIVED in layouts.py.
struct Received {
  const char* data;
  const int* sources;
  int64 row_stride, column_stride;  // in bytes
  double precision;
  int element, item_bytes, blocks, length, period, size;
  int gain, bias;  // bias + gain·value is positive for bit 0
  int n, inverted;  // bit j is set if generator j was inverted
  int whole;       // the values are integers
};

__device__ __forceinline__ double power_of_two(int exponent) {
  return __longlong_as_double(int64(1023 + exponent) << 52);
}

__device__ __forceinline__ double infinity() { return power_of_two(1024); }

// Done on the bits, because CuPy compiles with subnormal floats flushed to zero.
template <int kExponentBits, int kFractionBits>
__device__ __forceinline__ double widen_float(unsigned word) {
  constexpr int kTop = (1 << kExponentBits) - 1, kBias = kTop / 2;
  const int exponent = word >> kFractionBits & kTop;
  const int64 fraction = word & ((1 << kFractionBits) - 1);
  const int64 wide_exponent = exponent == kTop ? 2047 : exponent - kBias + 1023;
  const double magnitude =
      exponent ? __longlong_as_double(wide_exponent << 52 | fraction << (52 - kFractionBits))
               : fraction * power_of_two(1 - kBias - kFractionBits);
  return word >> (kExponentBits + kFractionBits) ? -magnitude : magnitude;
}

template <class Number>
__device__ __forceinline__ Number read(const Received& in, int64 block, int64 place) {
  const char* at = in.data + block * in.row_stride + place * in.column_stride;
  switch (in.element) {
    case kI8: return Number(*(const signed char*)at);
    case kI16: return Number(*(const short*)at);
    case kI32: return Number(*(const int*)at);
    case kI64: return Number(*(const int64*)at);
    case kU8: return Number(*(const unsigned char*)at);
    case kU16: return Number(*(const unsigned short*)at);
    case kU32: return Number(*(const unsigned*)at);
    case kU64: return Number(*(const unsigned long long*)at);
    case kF16: return Number(widen_float<5, 10>(*(const unsigned short*)at));
    case kF32: return Number(widen_float<8, 23>(*(const unsigned*)at));
    default: return Number(*(const double*)at);
  }
}

// One value of the trellis: the sum of its repeats, or zero if it was not sent.
template <class Number>
__device__ __forceinline__ Number combined(const Received& in, int64 block, int position) {
  Number sum = 0;
  const int first = in.sources[position];
  if (first == in.period) return sum;
  for (int place = first; place < in.length; place += in.period) {
    sum += in.bias + in.gain * read<Number>(in, block, place);
  }
  return in.inverted && in.inverted >> position % in.n & 1 ? -sum : sum;
}

__device__ __forceinline__ int64 block_of_warp() {
  return int64(blockIdx.x) * (blockDim.x / 32) + threadIdx.x / 32;
}

// From each lane's share of a block: its Σ|value|, and its count of values that are not zero.
__device__ __forceinline__ void sum_up(const Job& job, int64 block, int64 total, int count) {
  total = warp_sum(total);
  if (job.informed) count = warp_sum(count);
  if (lane_number() != 0) return;
  job.totals[block] = total;
  if (job.informed) job.informed[block] = count >= job.message_bits;
}

extern "C" __global__ void prepare_integers(const Received in, const Job job) {
  const int64 block = block_of_warp();
  if (block >= in.blocks) return;
  int64 total = 0;
  int count = 0;
  for (int position = lane_number(); position < in.size; position += 32) {
    const int value = combined<int>(in, block, position);
    ((int*)job.values)[block * in.size + position] = value;
    total += abs(value);
    count += value != 0;
  }
  sum_up(job, block, total, count);
}

constexpr double kHuge = 1e18, kHugeGap = 4294967296.0, kMarkerGap = 1024.0;

struct Survey {
  double top, total;
};

// A NaN for `cut` cuts nothing, not even infinities.
__device__ Survey survey(const Received& in, int64 block, double cut, double gain) {
  double top = 0, total = 0;
  for (int position = lane_number(); position < in.size; position += 32) {
    const double magnitude = fabs(combined<double>(in, block, position));
    if (magnitude >= cut) continue;
    if (magnitude > top) top = magnitude;
    total += magnitude * gain;
  }
  return {warp_max(top), warp_sum(total)};
}

struct Scale {
  double cut, gain, factor;
  bool has_known;
};

__device__ void find_known(const Received& in, int64 block, Scale& scale) {
  const double top = survey(in, block, infinity(), 1).top;
  double second = 0, below_huge = 0, least_huge = infinity();
  bool infinite = false;
  for (int position = lane_number(); position < in.size; position += 32) {
    const double magnitude = fabs(combined<double>(in, block, position));
    infinite |= magnitude == infinity();
    if (magnitude < top) second = fmax(second, magnitude);
    if (magnitude < kHuge) below_huge = fmax(below_huge, magnitude);
    if (magnitude >= kHuge) least_huge = fmin(least_huge, magnitude);
  }
  second = warp_max(second);
  below_huge = warp_max(below_huge);
  least_huge = warp_min(least_huge);
  infinite = __any_sync(kWholeWarp, infinite);
  scale.has_known = true;
  if (top >= kHuge && below_huge > 0 && below_huge * kHugeGap <= least_huge) {
    scale.cut = least_huge;
  } else if (second > 0 && second * in.size * kMarkerGap < top && (top >= kHuge || !infinite)) {
    scale.cut = top;
  } else {
    scale.has_known = infinite;
  }
}

__device__ Scale choose_scale(const Received& in, int64 block, Survey all) {
  Scale scale = {infinity(), 1, 1, false};
  if (all.total == 0 || (in.whole && all.total < power_of_two(52))) return scale;
  const double multiple = all.total / all.top;
  if (!(1e-250 < all.top && all.top < kHuge) || fabs(multiple - rint(multiple)) < 2 / kMarkerGap) {
    find_known(in, block, scale);
    const double top = survey(in, block, scale.cut, 1).top;
    scale.gain = power_of_two(top > 1e250 ? -600 : top < 1e-250 ? 600 : 0);
    all = survey(in, block, scale.cut, scale.gain);
  }
  const double precision = scale.has_known ? in.precision : fmax(in.precision, power_of_two(27));
  const int exponent = int(__double_as_longlong(all.total) >> 52) - 1023;
  if (all.total > 0) scale.factor = precision * power_of_two(-exponent);
  return scale;
}

extern "C" __global__ void prepare_reals(const Received in, const Job job) {
  const int64 block = block_of_warp();
  if (block >= in.blocks) return;
  const Survey all = survey(in, block, __longlong_as_double(0x7ff8LL << 48), 1);
  if (all.total != all.total) {
    if (lane_number() == 0) {
      atomicMax(&job.status->nan_from_end, int(in.blocks - block));
      job.totals[block] = -1;  // in no launch's range
    }
    return;
  }
  const Scale scale = choose_scale(in, block, all);
  const int64 weight = 2 * int64(in.precision) + in.size;
  int64 total = 0;
  int count = 0;
  for (int position = lane_number(); position < in.size; position += 32) {
    const double value = combined<double>(in, block, position), magnitude = fabs(value);
    const int64 units =
        magnitude >= scale.cut ? weight : int64(ceil(magnitude * scale.gain * scale.factor));
    ((int64*)job.values)[block * in.size + position] = value < 0 ? -units : units;
    total += units;
    count += units != 0;
  }
  sum_up(job, block, total, count);
}

// The metric of each block's word, on the values as received.
extern "C" __global__ void measure(const Received in, const Job job) {
  const int64 block = block_of_warp();
  if (block >= in.blocks) return;
  const unsigned char* bits = job.bits + block * job.steps;
  double total = 0;
  for (int position = lane_number(); position < in.size; position += 32) {
    int branch_register = 0, step = position / job.n;
    for (int place = job.memory; place >= 0; --place) {
      branch_register |= (bits[step] & 1) << place;
      step = (step ? step : job.steps) - 1;
    }
    const double value = combined<double>(in, block, position);
    const double against =
        output_of(branch_register, job.generators[position % job.n]) ? value : -value;
    if (against > 0) total += against;
  }
  total = warp_sum(total);
  if (lane_number() == 0) job.metrics[block] = total;
}

// The kinds of value in a batch that is already on the device.
extern "C" __global__ void scan(const Received in, Status* status) {
  const int64 block = block_of_warp();
  if (block >= in.blocks) return;
  constexpr int kOther = 0x200, kNegative = 0x400, kVaried = 0x800;
  const double first = read<double>(in, 0, 0);
  int seen = 0;
  for (int place = lane_number(); place < in.length; place += 32) {
    const double value = read<double>(in, block, place);
    const bool is_byte = value >= 0 && value <= 255 && value == rint(value);
    seen |= is_byte ? 1 << (32 - __clz(int(value))) : kOther;
    seen |= (value >= 0 ? 0 : kNegative) | (value == first ? 0 : kVaried);
  }
  if (seen & ~status->seen) atomicOr(&status->seen, seen);
}

// Copies the `in.blocks` rows that the host needs of such a batch.
extern "C" __global__ void pick_rows(const Received in, const int64* rows, char* picked) {
  const int64 slot = block_of_warp(), row_bytes = int64(in.length) * in.item_bytes;
  if (slot >= in.blocks) return;
  const char* row = in.data + rows[slot] * in.row_stride;
  for (int byte = lane_number(); byte < row_bytes; byte += 32) {
    picked[slot * row_bytes + byte] =
        row[byte / in.item_bytes * in.column_stride + byte % in.item_bytes];
  }
}
