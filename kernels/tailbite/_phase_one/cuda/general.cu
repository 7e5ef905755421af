// Phase one for any code and length, a thread block for each codeword; and the Δ tables of the
// open blocks. A thread block takes codewords in turn, so scratch memory follows the grid.
#include "common.cuh"
#include "passes.cuh"

// Global memory for each thread block of the grid. Mirrored by SCRATCH in layouts.py.
struct Scratch {
  int64* rows;          // [5, state]: π, bounds, and metrics and origins if not in shared memory
  unsigned* decisions;  // [step, 32 states]
  int in_shared;
};

struct NoDeltas {
  template <class Metric>
  __device__ void operator()(int64, Metric) const {}
};

template <class Metric>
struct BlockTeam {
  const Job& job;
  int states, words_per_step;
  int64 first_value;
  Metric *starts, *bounds, *metrics, *spare_metrics;
  short *origins, *spare_origins;
  unsigned* decisions;

  // With fewer states than threads, the other threads hold none.
  __device__ int held() const { return (states + blockDim.x - 1 - threadIdx.x) / blockDim.x; }
  __device__ bool leads() const { return threadIdx.x == 0; }
  __device__ int state(int i) const { return i * blockDim.x + threadIdx.x; }
  __device__ Metric& start(int i) { return starts[state(i)]; }
  __device__ Metric& bound(int i) { return bounds[state(i)]; }
  __device__ Metric metric(int i) const { return metrics[state(i)]; }
  __device__ int origin(int i) const { return origins[state(i)]; }

  __device__ __forceinline__ BlockTeam(const Job& job, const Scratch& scratch)
      : job(job), states(1 << job.memory), words_per_step((states + 31) / 32) {
    extern __shared__ __align__(16) int64 shared[];
    int64* rows = scratch.rows + int64(blockIdx.x) * 5 * states;
    starts = (Metric*)rows;
    bounds = (Metric*)(rows + states);
    metrics = (Metric*)(scratch.in_shared ? shared : rows + 2 * states);
    spare_metrics = metrics + states;
    origins = (short*)(spare_metrics + states);
    spare_origins = origins + states;
    decisions = scratch.decisions + int64(blockIdx.x) * job.steps * words_per_step;
  }

  __device__ void take(int64 block) { first_value = block * job.steps * job.n; }

  template <class T>
  __device__ T least(T value) const {
    __shared__ T of_warp[32];
    value = warp_min(value);
    __syncthreads();
    if (lane_number() == 0) of_warp[threadIdx.x / 32] = value;
    __syncthreads();
    return warp_min(lane_number() < blockDim.x / 32 ? of_warp[lane_number()] : value);
  }

  template <bool kTracksOrigins, class DeltaSink>
  __device__ __forceinline__ bool add_compare_select(int step, int to, DeltaSink store_delta) {
    const int from = 2 * to & (states - 1);
    Metric through0 = metrics[from], through1 = metrics[from + 1];
    for (int j = 0; j < job.n; ++j) {
      const Metric value = Metric(value_at(job, first_value + step * job.n + j));
      const Metric as_one = value > 0 ? value : 0, as_zero = as_one - value;
      const int output = output_of(2 * to, job.generators[j]);
      through0 += output ? as_one : as_zero;
      through1 += output ^ (job.generators[j] & 1) ? as_one : as_zero;
    }
    const bool decision = through1 < through0;
    spare_metrics[to] = decision ? through1 : through0;
    if (kTracksOrigins) spare_origins[to] = origins[from + decision];
    store_delta(int64(step) * states + to, through1 - through0);
    return decision;
  }

  template <bool kTracksOrigins, class DeltaSink = NoDeltas>
  __device__ __forceinline__ void forward(DeltaSink store_delta = DeltaSink()) {
    __syncthreads();
    for (int i = 0; i < held(); ++i) metrics[state(i)] = start(i), origins[state(i)] = state(i);
    __syncthreads();
    for (int step = 0; step < job.steps; ++step) {
      for (int to = threadIdx.x; to < 32 * words_per_step; to += blockDim.x) {
        const bool decision =
            to < states && add_compare_select<kTracksOrigins>(step, to, store_delta);
        const unsigned word = __ballot_sync(kWholeWarp, decision);
        if (lane_number() == 0) decisions[int64(step) * words_per_step + to / 32] = word;
      }
      __syncthreads();
      swap(metrics, spare_metrics);
      swap(origins, spare_origins);
    }
  }

  template <class T>
  __device__ static void swap(T*& one, T*& other) {
    T* const kept = one;
    one = other, other = kept;
  }

  __device__ int trace_back(int at, unsigned char* bits) const {
    if (leads()) {
      for (int step = job.steps - 1; step >= 0; --step) {
        bits[step] = at >> (job.memory - 1);
        const unsigned word = decisions[int64(step) * words_per_step + at / 32];
        at = (2 * at + (word >> at % 32 & 1)) & (states - 1);
      }
    }
    return least(leads() ? at : states);
  }
};

template <class Metric>
__device__ __forceinline__ void decode_in_block(const Job& job, const Scratch& scratch) {
  BlockTeam<Metric> team(job, scratch);
  for (int64 block = blockIdx.x; block < job.blocks; block += gridDim.x) {
    const int64 total = job.totals[block];
    if (total < job.least_total || total > job.most_total) continue;
    team.take(block);
    run_passes<Metric>(team, job, block, Metric(total));
  }
}

extern "C" __global__ void general_int32(const Job job, const Scratch scratch) {
  decode_in_block<int>(job, scratch);
}

extern "C" __global__ void general_int64(const Job job, const Scratch scratch) {
  decode_in_block<int64>(job, scratch);
}

template <class Delta>
struct StoreDeltas {
  Delta* table;
  __device__ void operator()(int64 place, int64 delta) const { table[place] = Delta(delta); }
};

// Runs the last pass of some open blocks again, storing Δ. Settled blocks never pay for it.
template <class Metric, class Delta>
__device__ __forceinline__ void replay(const Job& job, const Scratch& scratch, int first_slot,
                                       int count, Delta* deltas, int64* floors) {
  BlockTeam<Metric> team(job, scratch);
  for (int64 place = blockIdx.x; place < count; place += gridDim.x) {
    const int64 slot = first_slot + place;
    team.take(job.open_blocks[slot]);
    for (int i = 0; i < team.held(); ++i) {
      team.start(i) = Metric(job.open_starts[slot * team.states + team.state(i)]);
    }
    team.template forward<false>(StoreDeltas<Delta>{deltas + place * job.steps * team.states});
    for (int i = 0; i < team.held(); ++i) {
      floors[place * team.states + team.state(i)] = team.metric(i) - team.start(i);
    }
  }
}

#define REPLAY_KERNEL(name, Metric, Delta)                                                     \
  extern "C" __global__ void name(const Job job, const Scratch scratch, int first_slot,       \
                                  int count, Delta* deltas, int64* floors) {                   \
    replay<Metric, Delta>(job, scratch, first_slot, count, deltas, floors);                    \
  }
REPLAY_KERNEL(replay_int16, int, short)
REPLAY_KERNEL(replay_int32, int, int)
REPLAY_KERNEL(replay_int64, int64, int64)
