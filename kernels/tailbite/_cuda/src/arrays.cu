// A caller's array on the device: what it holds, the LLRs that it stands for, and some of its rows
// to or from the host.
#include "common.cuh"
#include "float_bits.cuh"
#include "received.cuh"

// Equal for equal values, and negative for negative ones and for NaN.
__device__ __forceinline__ int64 key_of(const Received& in, const char* at) {
  if (in.element < kF16) return read_integer<int64>(in, at);
  const Bits bits = read_bits(in, at), magnitude = bits & ~kSign;
  return !magnitude ? 0 : int64(magnitude > kInfinite ? bits | kSign : bits);
}

#ifdef KERNEL_scan
// Mirrored by FOUND in structs.py.
struct Found {
  int flags, highest;
};

// The flags are those of Seen in _arrays.py, and one for a sign that is rare among the first
// values.
enum Flag { kNegative = 1, kZero = 2, kVaried = 4, kLarge = 8, kLopsided = 16 };

__device__ __forceinline__ bool is_negative(const Received& in, int64 key) {
  return key < 0 && in.element != kU64;
}

// The whole warp calls it.
__device__ __forceinline__ bool starts_lopsided(const Received& in) {
  int negatives = 0, others = 0;
#pragma unroll 1
  for (int i = lane_number(); i < 1024 && i / in.length < in.blocks; i += 32) {
    const int64 key = key_of(in, address(in, i / in.length, i % in.length));
    if (is_negative(in, key)) {
      ++negatives;
    } else if (key) {
      ++others;
    }
  }
  negatives = warp_sum(negatives), others = warp_sum(others);
  return 3 * min(negatives, others) <= 2 * max(negatives, others);
}

extern "C" __global__ void scan(const Received in, Found* found, int until_negative,
                                int64 least_large) {
  if (warp_number() == 0 && starts_lopsided(in)) atomicOr(&found->flags, kLopsided);
  const int64 first = key_of(in, in.data);
  const int until = until_negative ? kNegative : 0;
  const volatile Found& by_all = *found;
  for (int64 block = warp_number(); block < in.blocks; block += warps_in_grid()) {
    const int known = by_all.flags;
    if (known & until) return;
    int flags = 0, highest = 0;
#pragma unroll 1
    for (int place = lane_number(); place < in.length && !(flags & until); place += 32) {
      const char* at = address(in, block, place);
      const int64 key = key_of(in, at);
      const Bits magnitude = is_negative(in, key) ? -Bits(key) : key;
      highest = max(highest, read_level(in, at));
      if (is_negative(in, key)) flags |= kNegative;
      if (key == 0) flags |= kZero;
      if (key != first) flags |= kVaried;
      if (in.element < kF16 && magnitude >= least_large && magnitude < Bits(kHuge)) flags |= kLarge;
    }
    if (highest > by_all.highest) atomicMax(&found->highest, highest);
    if (flags & ~known) atomicOr(&found->flags, flags);
  }
}
#endif

#ifdef KERNEL_read_form
// InputForm in _coding/input_forms.py. Mirrored by FORM in structs.py.
struct Form {
  const char* table;  // null where the LLR is gain × value − bias
  char* llrs;         // [block, value, bytes]
  double bias;
  int gain, bytes, gives_floats;
};

// A warp for each block.
extern "C" __global__ void read_form(const Received in, const Form form) {
  const int64 block = warp_number();
  if (block >= in.blocks) return;
  const int64 whole_bias = int64(form.bias);
  for (int place = lane_number(); place < in.length; place += 32) {
    const char* at = address(in, block, place);
    char* target = form.llrs + (block * in.length + place) * form.bytes;
    if (form.table) {
      const char* row = form.table + read_level(in, at) * form.bytes;
      for (int byte = 0; byte < form.bytes; ++byte) target[byte] = row[byte];
    } else if (form.gives_floats) {
      *(double*)target = form.gain * read_double(in, at) - form.bias;
    } else {
      const int64 value = in.element < kF16 ? read_integer<int64>(in, at) : read_level(in, at);
      const int64 llr = form.gain * value - whole_bias;
      for (int byte = 0; byte < form.bytes; ++byte) target[byte] = llr >> 8 * byte;
    }
  }
}
#endif

#ifdef KERNEL_move_rows
// Copies `in.blocks` of the array's rows into `packed`, or with `puts` the other way. If `rows` is
// null, they are the first ones. It moves single bytes, so the array need not be aligned.
extern "C" __global__ void move_rows(const Received in, const int* rows, char* packed, int puts) {
  const int64 slot = warp_number(), row_bytes = int64(in.length) * in.item_bytes;
  if (slot >= in.blocks) return;
  const int64 row = rows ? rows[slot] : slot;
  for (int byte = lane_number(); byte < row_bytes; byte += 32) {
    char* at = (char*)address(in, row, byte / in.item_bytes) + byte % in.item_bytes;
    if (puts) {
      *at = packed[slot * row_bytes + byte];
    } else {
      packed[slot * row_bytes + byte] = *at;
    }
  }
}
#endif
