// Runs CUDA C++ kernels on an x86-64 CPU. Blocks run one after another; each
// thread of a block is a fiber that yields at every barrier and warp collective.
#pragma once

#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include <type_traits>
#include <utility>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define SIMT_IF_ASAN(...) __VA_ARGS__
#else
#define SIMT_IF_ASAN(...)
#endif

// ---- Qualifiers, vector types and built-in variables ----

#define __global__
#define __device__
#define __shared__ static
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(bytes) __attribute__((aligned(bytes)))

struct alignas(16) int4 {
  int x, y, z, w;
};

struct dim3 {
  unsigned x, y, z;
};
static dim3 threadIdx, blockIdx, blockDim, gridDim;
constexpr int warpSize = 32;

// ---- Scheduler ----

// Saves the callee-saved registers on this stack and restores them from another.
extern "C" void simt_switch_stack(void** save, void* restore);
asm(R"(
  .pushsection .text
  .globl simt_switch_stack
  .hidden simt_switch_stack
simt_switch_stack:
  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp
  ret
  .popsection
)");

namespace simt {

using Word = unsigned long long;
constexpr size_t kStackBytes = 1 << 20;
constexpr size_t kPageBytes = 4096;
constexpr Word kUndefined = 0xCDCDCDCDCDCDCDCD;

// Mirrored by Launch in build.py.
struct Launch {
  dim3 grid, block;
  unsigned shared_bytes;
  bool reverse;
  void** arguments;
};

enum class State { Runnable, AtCollective, AtBarrier, Exited };
enum class Op { Sync, Shuffle, Xor, Vote, Reduce };

struct Thread {
  dim3 index;
  unsigned lane;
  char* stack;
  void* stack_pointer;
  State state;
  Op op;
  unsigned mask;          // lanes it named
  unsigned participants;  // lanes that took part
  Word offered;           // its operand for the pending collective
  Word published;         // its operand for the last completed one
};

static Thread threads[1024];
static Thread* current;
static void* scheduler_stack_pointer;
static void (*kernel_body)(void**);
static void** kernel_arguments;
static void* dynamic_shared;
static char fault[256];
SIMT_IF_ASAN(static const void* scheduler_stack; static size_t scheduler_stack_bytes;)

// build.py turns `extern __shared__ T name[];` into a call of this.
template <class T>
static T*& dynamic_shared_as() {
  return *(T**)&dynamic_shared;
}

template <class T>
static T load(const void* address) {
  T value;
  memcpy((void*)&value, address, sizeof value);
  return value;
}

static bool has_lane(unsigned mask, unsigned lane) { return mask >> lane & 1; }

static void record_fault(const Thread& thread, const char* message) {
  if (*fault) return;
  snprintf(fault, sizeof fault, "%s in block (%u,%u,%u), thread (%u,%u,%u)", message, blockIdx.x,
           blockIdx.y, blockIdx.z, thread.index.x, thread.index.y, thread.index.z);
}

static void yield(State state) {
  current->state = state;
  SIMT_IF_ASAN(void* fake_stack);
  SIMT_IF_ASAN(__sanitizer_start_switch_fiber(state == State::Exited ? nullptr : &fake_stack,
                                              scheduler_stack, scheduler_stack_bytes));
  simt_switch_stack(&current->stack_pointer, scheduler_stack_pointer);
  SIMT_IF_ASAN(__sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr));
}

static void trap(const char* message) {
  record_fault(*current, message);
  yield(State::Exited);
}

static void thread_main() {
  SIMT_IF_ASAN(__sanitizer_finish_switch_fiber(nullptr, &scheduler_stack, &scheduler_stack_bytes));
  kernel_body(kernel_arguments);
  yield(State::Exited);
}

static void resume(Thread& thread) {
  current = &thread;
  threadIdx = thread.index;
  SIMT_IF_ASAN(void* fake_stack);
  SIMT_IF_ASAN(__sanitizer_start_switch_fiber(&fake_stack, thread.stack, kStackBytes));
  simt_switch_stack(&scheduler_stack_pointer, thread.stack_pointer);
  SIMT_IF_ASAN(__sanitizer_finish_switch_fiber(fake_stack, nullptr, nullptr));
}

static dim3 unflatten(Word index, dim3 shape) {
  return {unsigned(index % shape.x), unsigned(index / shape.x % shape.y),
          unsigned(index / shape.x / shape.y)};
}

struct Warp {
  Thread* lanes;
  unsigned size;

  template <class Predicate>
  unsigned where(Predicate predicate) const {
    unsigned mask = 0;
    for (unsigned lane = 0; lane < size; ++lane) mask |= unsigned(predicate(lanes[lane])) << lane;
    return mask;
  }

  unsigned in_state(State state) const {
    return where([=](const Thread& thread) { return thread.state == state; });
  }

  void release(unsigned group) {
    for (unsigned lane = 0; lane < size; ++lane) {
      if (!has_lane(group, lane)) continue;
      lanes[lane].published = lanes[lane].offered;
      lanes[lane].participants = group;
      lanes[lane].state = State::Runnable;
    }
  }

  // A collective completes once every lane of its mask has arrived or exited.
  bool complete_collectives() {
    const unsigned live = where([](const Thread& thread) { return thread.state != State::Exited; });
    bool progressed = false;
    for (unsigned waiting = in_state(State::AtCollective); waiting;) {
      const Thread& first = lanes[__builtin_ctz(waiting)];
      const unsigned group = where([&](const Thread& other) {
        return other.state == State::AtCollective && other.mask == first.mask &&
               other.op == first.op;
      });
      waiting &= ~group;
      if (group != (first.mask & live)) continue;
      release(group);
      progressed = true;
    }
    return progressed;
  }

  // Runs as far ahead of other warps as possible, which exposes missing barriers.
  void run(bool reverse) {
    do {
      for (unsigned i = 0; i < size && !*fault; ++i) {
        Thread& thread = lanes[reverse ? size - 1 - i : i];
        if (thread.state == State::Runnable) resume(thread);
      }
    } while (!*fault && complete_collectives());
    if (const unsigned stuck = in_state(State::AtCollective)) {
      record_fault(lanes[__builtin_ctz(stuck)],
                   "lanes in the mask never reach the same collective");
    }
  }
};

static void run_block(char* stacks, unsigned thread_count, bool reverse) {
  for (unsigned i = 0; i < thread_count; ++i) {
    char* stack = stacks + i * kStackBytes;
    // Staggered tops keep the stacks out of each other's cache sets.
    void** top = (void**)(stack + kStackBytes - i % 64 * 192);
    top[-1] = nullptr;
    top[-2] = (void*)thread_main;  // return address, above six saved registers
    threads[i] = {unflatten(i, blockDim), i % warpSize, stack, top - 8, State::Runnable};
  }
  const unsigned warp_count = (thread_count + warpSize - 1) / warpSize;
  for (bool running = true; running && !*fault;) {
    for (unsigned i = 0; i < warp_count; ++i) {
      const unsigned first = (reverse ? warp_count - 1 - i : i) * warpSize;
      const unsigned remaining = thread_count - first;
      Warp{threads + first, remaining < warpSize ? remaining : warpSize}.run(reverse);
    }
    running = false;
    for (unsigned i = 0; i < thread_count; ++i) {
      if (threads[i].state != State::AtBarrier) continue;
      threads[i].state = State::Runnable;
      running = true;
    }
  }
#ifdef __SANITIZE_ADDRESS__
  // Fibers never unwind, so the red zones of their last frames are still marked.
  for (unsigned i = 0; i < thread_count; ++i) {
    char* used = (char*)threads[i].stack_pointer;
    __asan_unpoison_memory_region(used, threads[i].stack + kStackBytes - used);
  }
#endif
}

// Returns null on success, otherwise a description of the fault.
static const char* run_grid(const Launch& launch, void (*body)(void**)) {
  kernel_body = body;
  kernel_arguments = launch.arguments;
  gridDim = launch.grid;
  blockDim = launch.block;
  *fault = '\0';

  // Exactly the requested size, so that AddressSanitizer sees overruns.
  if (posix_memalign(&dynamic_shared, 128, launch.shared_bytes)) return "out of host memory";
  const unsigned thread_count = blockDim.x * blockDim.y * blockDim.z;
  char* stacks = (char*)mmap(nullptr, thread_count * kStackBytes, PROT_READ | PROT_WRITE,
                             MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | MAP_STACK, -1, 0);
  if (stacks == MAP_FAILED) {
    free(dynamic_shared);
    return "out of host memory";
  }
  for (unsigned i = 0; i < thread_count; ++i) {
    mprotect(stacks + i * kStackBytes, kPageBytes, PROT_NONE);  // guard page
  }

  const Word block_count = Word(gridDim.x) * gridDim.y * gridDim.z;
  for (Word i = 0; i < block_count && !*fault; ++i) {
    blockIdx = unflatten(launch.reverse ? block_count - 1 - i : i, gridDim);
    memset(dynamic_shared, kUndefined & 0xFF, launch.shared_bytes);
    run_block(stacks, thread_count, launch.reverse);
  }
  munmap(stacks, thread_count * kStackBytes);
  free(dynamic_shared);
  return *fault ? fault : nullptr;
}

template <class... Parameters, size_t... I>
static void call(void (*kernel)(Parameters...), void** arguments, std::index_sequence<I...>) {
  kernel(load<Parameters>(arguments[I])...);
}

template <class... Parameters>
static void call(void (*kernel)(Parameters...), void** arguments) {
  call(kernel, arguments, std::index_sequence_for<Parameters...>{});
}

// Waits for the lanes in `mask`; returns the warp, whose operands are now published.
template <class T>
static const Thread* exchange(Op op, unsigned mask, T operand) {
  static_assert(sizeof operand <= sizeof(Word));
  if (!has_lane(mask, current->lane)) trap("calling lane is missing from the mask");
  current->op = op;
  current->mask = mask;
  memcpy(&current->offered, &operand, sizeof operand);
  yield(State::AtCollective);
  return current - current->lane;
}

template <class T>
static T shuffle(Op op, unsigned mask, T value, unsigned operand, int width) {
  if (width < 1 || width > warpSize || (width & (width - 1))) trap("invalid shuffle width");
  const int lane = current->lane, first = lane & -width, offset = operand % warpSize;
  int source = first + offset % width;
  if (op == Op::Xor) source = lane ^ offset;
  if (source >= first + width) source = lane;
  const Thread* warp = exchange(op, mask, value);
  return load<T>(has_lane(current->participants, source) ? &warp[source].published : &kUndefined);
}

template <class T, class Combine>
static T reduce(Op op, unsigned mask, T value, Combine combine) {
  const Thread* warp = exchange(op, mask, value);
  for (unsigned rest = current->participants & ~(1u << current->lane); rest; rest &= rest - 1) {
    value = combine(value, load<T>(&warp[__builtin_ctz(rest)].published));
  }
  return value;
}

}  // namespace simt

// The symbol through which runtime.py launches kernels.
#define SIMT_PUBLIC extern "C" __attribute__((externally_visible))
#define SIMT_EXPORT_KERNEL(symbol, ...)                                                           \
  SIMT_PUBLIC const char* symbol(const simt::Launch* launch) {                                    \
    return simt::run_grid(*launch, [](void** arguments) { simt::call(__VA_ARGS__, arguments); }); \
  }
