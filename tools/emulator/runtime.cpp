// The scheduler. Blocks run one at a time, in shuffled order, with shared memory full of NaN. A warp runs as
// far as its barriers allow before the next starts, and warps and lanes are shuffled anew after every
// barrier.
#include <ucontext.h>

#include <cstdlib>
#include <map>
#include <numeric>
#include <random>
#include <set>
#include <vector>

#include "cuda_runtime.h"
#include "races.h"
#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/common_interface_defs.h>
#endif

dim3 threadIdx, blockIdx, blockDim;

namespace emulator {

void* shared_memory;

namespace {

constexpr int kWarp = 32, kMaxThreads = 1024, kStackBytes = 256 << 10;
enum class State { kAtWarpBarrier, kAtBlockBarrier, kDone };

struct Context {
  ucontext_t start;
  void* resume[5];  // for `__builtin_setjmp`
  const void* stack = nullptr;
  size_t stack_bytes = kStackBytes;
  bool started = false;
};

struct Fiber : Context {
  State state;
  int exchanges;
  uint32_t block_barriers, warp_barriers;
};

Context scheduler;
Fiber fibers[kMaxThreads];
Offer offers[2][kMaxThreads];  // exchanges alternate between them, so one barrier is enough for each
const std::function<void()>* body;
const char* failure;
bool votes, vote_result;
// The devices are an sm_75, an sm_90 and an sm_86.
constexpr int kCapabilities[] = {75, 90, 86}, kSharedLimits[] = {64 << 10, 227 << 10, 99 << 10};
int device;
std::minstd_rand generator(1);
std::map<const void*, int> allowed_shared;
std::set<const void*> launched;

void arrive([[maybe_unused]] void* fake_stack, [[maybe_unused]] Context& at) {
#ifdef __SANITIZE_ADDRESS__
  const bool from_scheduler = &at != &scheduler;
  __sanitizer_finish_switch_fiber(fake_stack, from_scheduler ? &scheduler.stack : nullptr,
                                  from_scheduler ? &scheduler.stack_bytes : nullptr);
#endif
}

// GCC wants this in another function than its `__builtin_setjmp`.
__attribute__((noinline, no_sanitize_address)) void go_on(Context& to) { __builtin_longjmp(to.resume, 1); }

// swapcontext makes a system call each time, and under ASan so does longjmp. Only a fiber's first start makes
// one.
__attribute__((noinline, no_sanitize_address)) void jump(Context& from, Context& to) {
  void* fake_stack = nullptr;
  from.started = true;
#ifdef __SANITIZE_ADDRESS__
  __sanitizer_start_switch_fiber(&fake_stack, to.stack, to.stack_bytes);
#endif
  if (!__builtin_setjmp(from.resume)) {
    if (to.started) go_on(to);
    setcontext(&to.start);
  }
  arrive(fake_stack, from);
}

void wait(State state) {
  fibers[threadIdx.x].state = state;
  jump(fibers[threadIdx.x], scheduler);
}

void serve() {
  arrive(nullptr, fibers[threadIdx.x]);
  for (;;) {
    (*body)();
    wait(State::kDone);
  }
}

void resume(int thread) {
  Fiber& fiber = fibers[thread];
  if (!fiber.stack) {
    getcontext(&fiber.start);
    fiber.stack = fiber.start.uc_stack.ss_sp = std::malloc(kStackBytes);
    fiber.start.uc_stack.ss_size = kStackBytes;
    makecontext(&fiber.start, serve, 0);
  }
  threadIdx.x = thread;
  races::enter({blockIdx.x, fiber.block_barriers, fiber.warp_barriers, uint16_t(thread), true}, fiber.stack,
               kStackBytes);
  jump(scheduler, fiber);
  races::leave();
}

std::vector<int> shuffled(int count) {
  std::vector<int> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), generator);
  return order;
}

bool all_alike(const Fiber* first, int count) {
  return std::all_of(first, first + count, [&](const Fiber& fiber) { return fiber.state == first->state; });
}

// False if threads part ways at a barrier, which is undefined on a GPU.
bool run_block(int threads) {
  for (int thread = 0; thread < threads; ++thread)
    fibers[thread].exchanges = fibers[thread].block_barriers = fibers[thread].warp_barriers = 0;
  do {
    vote_result = votes, votes = false;
    for (int warp : shuffled(threads / kWarp)) {
      do {
        for (int lane : shuffled(kWarp)) resume(warp * kWarp + lane);
        if (!all_alike(fibers + warp * kWarp, kWarp)) return false;
      } while (fibers[warp * kWarp].state == State::kAtWarpBarrier);
    }
    if (!all_alike(fibers, threads)) return false;
  } while (fibers[0].state != State::kDone);
  return true;
}

}  // namespace

bool block_barrier(bool vote) {
  votes |= vote;
  ++fibers[threadIdx.x].block_barriers;
  wait(State::kAtBlockBarrier);
  return vote_result;
}

void warp_barrier() {
  ++fibers[threadIdx.x].warp_barriers;
  wait(State::kAtWarpBarrier);
}

const Offer* exchange(Offer own) {
  Offer* const all = offers[fibers[threadIdx.x].exchanges++ % 2];
  all[threadIdx.x] = own;
  wait(State::kAtWarpBarrier);  // it orders no memory
  return all + threadIdx.x / kWarp * kWarp;
}

void shuffle(void* value, size_t bytes, int lane_mask) {
  Offer own = {};
  std::memcpy(own.words, value, bytes);
  const Offer* const all = exchange(own);
  std::memcpy(value, all[threadIdx.x % kWarp ^ lane_mask].words, bytes);
}

void fail(const char* why) { failure = failure ? failure : why; }

cudaError_t allow_shared(const void* kernel, int bytes) {
  if (bytes > kSharedLimits[device]) return cudaErrorInvalidValue;
  allowed_shared[kernel] = bytes;
  return cudaSuccess;
}

bool idle = false;  // launches then do nothing, so that the host's own time can be measured

cudaError_t launch(const cudaLaunchConfig_t& config, const void* kernel,
                   const std::function<void()>& thread) {
  const size_t bytes = config.dynamicSmemBytes;
  const int threads = config.blockDim.x;
  if (config.gridDim.x < 1 || config.gridDim.x > INT32_MAX || threads < 1 || threads > 256 ||
      threads % kWarp || bytes > size_t(std::max(48 << 10, allowed_shared[kernel]))) {
    return cudaErrorInvalidValue;
  }
  if (idle) return cudaSuccess;
  launched.insert(kernel);
  races::start_launch();
  failure = nullptr;
  body = &thread;
  blockDim = config.blockDim;
  std::vector<unsigned char> memory(bytes);  // of the exact size, so that ASan sees any overrun
  shared_memory = memory.data();
  for (int block : shuffled(config.gridDim.x)) {
    blockIdx.x = block;
    std::fill(memory.begin(), memory.end(), 0xff);
    races::start_block(shared_memory, bytes);
    const bool ended = run_block(threads);
    if (drop_copies()) fail("a block ended before its copies did");
    if (ended) continue;
    for (Fiber& fiber : fibers) fiber.started = false, fiber.stack = nullptr;  // abandons the stuck threads
    failure = "threads wait at different barriers";
    return cudaErrorLaunchFailure;
  }
  fail(races::found());
  return failure ? cudaErrorLaunchFailure : cudaSuccess;
}

}  // namespace emulator

cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr attribute, int device) {
  const std::map<cudaDeviceAttr, int> values{
      {cudaDevAttrMultiProcessorCount, 1},  // so that blocks loop over several tiles, even in a small test
      {cudaDevAttrMaxSharedMemoryPerBlockOptin, emulator::kSharedLimits[device]},
      {cudaDevAttrComputeCapabilityMajor, emulator::kCapabilities[device] / 10},
      {cudaDevAttrComputeCapabilityMinor, emulator::kCapabilities[device] % 10}};
  *value = values.at(attribute);
  return cudaSuccess;
}

const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorLaunchFailure ? emulator::failure : "invalid argument";
}

cudaError_t cudaSetDevice(int device) { return emulator::device = device, cudaSuccess; }

extern "C" __attribute__((visibility("default"))) int emulator_distinct_kernels() {
  return int(emulator::launched.size());
}

extern "C" __attribute__((visibility("default"))) void emulator_idle(int on) { emulator::idle = on; }
