// Enough of CUDA for g++ to run a .cu file: one-dimensional grids, static shared memory, barriers, atomics.
//
// Blocks run one at a time, last first, so that a kernel cannot lean on their order. Threads are fibers,
// or real threads if SHIM_THREADS is defined, which the sanitizers need.

#include <math.h>
#include <ucontext.h>

#include <atomic>
#include <barrier>
#include <bit>
#include <deque>
#include <functional>
#include <memory>
#include <string>
#include <thread>
#include <type_traits>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static

struct Index {
    unsigned x;
};
static Index gridDim, blockDim;

template <typename T>
T atomicAdd(T* address, T value) {
    return std::atomic_ref<T>(*address).fetch_add(value, std::memory_order_relaxed);
}

static int __float_as_int(float x) { return std::bit_cast<int>(x); }
static long long __double_as_longlong(double x) { return std::bit_cast<long long>(x); }

static void shim_sincospif(float x, float* sine, float* cosine) { sincosf(float(M_PI) * x, sine, cosine); }
#define sincospif shim_sincospif

#ifdef SHIM_THREADS

static thread_local Index blockIdx, threadIdx;
static thread_local std::barrier<>* block_barrier;

static void __syncthreads() { block_barrier->arrive_and_wait(); }

static bool run_grid(const std::function<void()>& kernel) {
    std::barrier<> between_blocks(blockDim.x);
    std::deque<std::barrier<>> barriers;
    for (unsigned block = 0; block < gridDim.x; ++block) barriers.emplace_back(blockDim.x);
    std::vector<std::jthread> threads;
    for (unsigned thread = 0; thread < blockDim.x; ++thread)
        threads.emplace_back([&, thread] {
            threadIdx.x = thread;
            for (blockIdx.x = gridDim.x; blockIdx.x-- > 0;) {
                block_barrier = &barriers[blockIdx.x];
                kernel();
                block_barrier->arrive_and_drop();
                between_blocks.arrive_and_wait();
            }
        });
    return true;
}

#else

static Index blockIdx, threadIdx;

namespace shim {

constexpr size_t STACK_BYTES = 1 << 16;

struct Fiber {
    ucontext_t context;
    std::unique_ptr<char[]> stack{new char[STACK_BYTES]};
    bool done;
};

static std::deque<Fiber> fibers;
static ucontext_t scheduler;
static const std::function<void()>* body;
static bool met_barrier, barrier_free, diverged;

// A block whose first thread meets no barrier has none, so its other threads are plain calls.
static void fiber_main() {
    (*body)();
    fibers[threadIdx.x].done = true;
    if (met_barrier) return;
    barrier_free = true;
    for (threadIdx.x = 1; threadIdx.x < blockDim.x; ++threadIdx.x) (*body)();
}

static void resume(unsigned thread) {
    threadIdx.x = thread;
    swapcontext(&scheduler, &fibers[thread].context);
}

static void start(unsigned thread) {
    Fiber& fiber = fibers[thread];
    getcontext(&fiber.context);
    fiber.context.uc_stack.ss_sp = fiber.stack.get();
    fiber.context.uc_stack.ss_size = STACK_BYTES;
    fiber.context.uc_link = &scheduler;
    fiber.done = false;
    makecontext(&fiber.context, fiber_main, 0);
    resume(thread);
}

static void run_block() {
    met_barrier = barrier_free = false;
    start(0);
    if (barrier_free) return;
    for (unsigned thread = 1; thread < blockDim.x; ++thread) start(thread);
    while (true) {
        for (unsigned thread = 1; thread < blockDim.x; ++thread) diverged |= fibers[thread].done != fibers[0].done;
        if (diverged || fibers[0].done) return;
        for (unsigned thread = 0; thread < blockDim.x; ++thread) resume(thread);
    }
}

}  // namespace shim

static void __syncthreads() {
    shim::met_barrier = true;
    if (shim::barrier_free) shim::diverged = true;
    else swapcontext(&shim::fibers[threadIdx.x].context, &shim::scheduler);
}

// False if some threads of a block reached a barrier and others did not.
static bool run_grid(const std::function<void()>& kernel) {
    if (shim::fibers.size() < blockDim.x) shim::fibers.resize(blockDim.x);
    shim::body = &kernel;
    shim::diverged = false;
    for (blockIdx.x = gridDim.x; blockIdx.x-- > 0;) shim::run_block();
    return !shim::diverged;
}

#endif

namespace shim {

// NumPy's code for a type, such as "f4", with a star for a pointer and "const:" before one that only reads.
template <typename T>
std::string type_code() {
    if constexpr (std::is_pointer_v<T>) return type_code<std::remove_pointer_t<T>>() + "*";
    else if constexpr (std::is_const_v<T>) return "const:" + type_code<std::remove_const_t<T>>();
    else {
        static_assert(std::is_arithmetic_v<T>);
        const char kind = std::is_same_v<T, bool> ? 'b' : std::is_floating_point_v<T> ? 'f' : std::is_signed_v<T> ? 'i' : 'u';
        return {kind, char('0' + sizeof(T))};
    }
}

template <typename... Parameters>
std::string signature(void (*)(Parameters...)) {
    return (std::string() + ... + (type_code<Parameters>() + " "));
}

template <typename... Parameters>
bool launch(void (*kernel)(Parameters...), unsigned blocks, unsigned threads, void** arguments) {
    gridDim.x = blocks;
    blockDim.x = threads;
    return [&]<size_t... I>(std::index_sequence<I...>) {
        return run_grid([&] { kernel(*static_cast<Parameters*>(arguments[I])...); });
    }(std::index_sequence_for<Parameters...>());
}

}  // namespace shim

#define EXPORT_KERNEL(name)                                                           \
    extern "C" const char* signature_of_##name() {                                    \
        static const std::string text = shim::signature(name);                        \
        return text.c_str();                                                          \
    }                                                                                 \
    extern "C" int launch_##name(unsigned blocks, unsigned threads, void** arguments) { \
        return shim::launch(name, blocks, threads, arguments);                        \
    }
