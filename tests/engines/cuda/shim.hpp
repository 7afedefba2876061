// Enough of CUDA for g++ to run a .cu file: one-dimensional grids, shared memory, barriers, shuffles, atomics.
//
// Blocks run one at a time, last first, so that a kernel cannot lean on their order. Threads are fibers, which
// take turns at barriers. ThreadSanitizer is told of each fiber and barrier, and so sees a race although the
// turns never overlap. Large headers are left out, since every size of every kernel is compiled with this file.

#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#include <cmath>
#include <type_traits>
#include <utility>

#ifdef __SANITIZE_THREAD__
#include <sanitizer/tsan_interface.h>
#define FOR_TSAN(...) __VA_ARGS__
#else
#define FOR_TSAN(...)
#endif
// The sanitizers must not watch the switching of fibers itself.
#define UNWATCHED __attribute__((no_sanitize("address", "thread")))

using std::isfinite, std::isnan;

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static
#define __launch_bounds__(...)

struct Index {
    unsigned x;
};
static Index gridDim, blockDim, blockIdx, threadIdx;

template <typename T>
T atomicAdd(T* address, T value) {
    return __atomic_fetch_add(address, value, __ATOMIC_RELAXED);
}

static int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
static float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
static long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
static double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }

// As on a device, by way of the reciprocal.
static float shim_fdividef(float x, float y) { return x * (1 / y); }
#define __fdividef shim_fdividef

static void shim_sincospif(float x, float* sine, float* cosine) { sincosf(float(M_PI) * x, sine, cosine); }
#define sincospif shim_sincospif

namespace shim {

constexpr unsigned LANES = 32, MOST_THREADS = 1024;

static void (*body)(void**);
static void** arguments;
// shim.py turns each `extern __shared__` array into this.
static void* dynamic_shared;
static size_t dynamic_bytes;

// Not a multiple of a page, or the tops of all stacks would compete for the same lines of the cache.
constexpr size_t STACK_BYTES = (1 << 18) + 320;

struct Barrier {
    unsigned arrived, openings;
    // For ThreadSanitizer. Openings use them by turns, since a thread may come again before another has left.
    long clocks[2];
};

// A fiber lives from launch to launch. Only its start uses ucontext, whose switches make a system call.
struct Fiber {
    void* place[5];
    const Barrier* barrier;
    unsigned openings;  // of that barrier when the fiber came to it
    void* known_as;     // to ThreadSanitizer
};

static Fiber fibers[MOST_THREADS], host;
static char* stacks[MOST_THREADS];
static unsigned started, finished;
static Barrier next_block, block_barrier, warp_barriers[MOST_THREADS / LANES];
static bool needs_fibers, plain_calls;

[[gnu::noipa]] UNWATCHED static void jump(Fiber& to) {
    FOR_TSAN(__tsan_switch_to_fiber(to.known_as, __tsan_switch_to_fiber_no_sync));
    __builtin_longjmp(to.place, 1);
}

[[gnu::noipa]] UNWATCHED static void hand_over(Fiber& from, Fiber& to) {
    if (!__builtin_setjmp(from.place)) jump(to);
}

// Run other threads until the barrier opens. If none can run, the block has finished or is stuck.
UNWATCHED static void wait_at(const Barrier& barrier) {
    Fiber& own = fibers[threadIdx.x];
    own.barrier = &barrier;
    own.openings = barrier.openings;
    for (unsigned tried = 1; tried < blockDim.x && !plain_calls; ++tried) {
        if (++threadIdx.x == blockDim.x) threadIdx.x = 0;
        Fiber& other = fibers[threadIdx.x];
        if (other.barrier->openings != other.openings) return hand_over(own, other);
    }
    hand_over(own, host);
}

UNWATCHED static void meet(Barrier& barrier, unsigned threads) {
    FOR_TSAN(long* clock = &barrier.clocks[barrier.openings % 2]; __tsan_release(clock));
    needs_fibers = true;
    if (++barrier.arrived < threads) wait_at(barrier);
    else barrier.arrived = 0, ++barrier.openings;
    FOR_TSAN(__tsan_acquire(clock));
}

UNWATCHED static void fiber_main() {
    hand_over(fibers[started], host);
    while (true) {
        FOR_TSAN(__tsan_acquire(&next_block.clocks[0]); needs_fibers = true);
        body(arguments);
        FOR_TSAN(__tsan_release(&next_block.clocks[1]));
        ++finished;
        // A block whose first thread meets no barrier has none, so its other threads are plain calls.
        if (!needs_fibers) {
            plain_calls = true;
            for (threadIdx.x = 1; threadIdx.x < blockDim.x; ++threadIdx.x, ++finished) body(arguments);
            threadIdx.x = 0;
        }
        wait_at(next_block);
    }
}

[[gnu::noipa]] UNWATCHED static void start_fiber() {
    static ucontext_t context;
    if (!stacks[started]) stacks[started] = (char*)malloc(STACK_BYTES);
    getcontext(&context);
    context.uc_stack = {.ss_sp = stacks[started], .ss_flags = 0, .ss_size = STACK_BYTES};
    makecontext(&context, fiber_main, 0);
    fibers[started].barrier = &next_block;
    fibers[started].openings = next_block.openings;
    FOR_TSAN(fibers[started].known_as = __tsan_create_fiber(0));
    if (__builtin_setjmp(host.place)) return;
    FOR_TSAN(__tsan_switch_to_fiber(fibers[started].known_as, 0));
    setcontext(&context);
}

// False if some threads of a block reached a barrier and others did not.
UNWATCHED static bool run_grid() {
    FOR_TSAN(host.known_as = __tsan_get_current_fiber());
    for (; started < blockDim.x; ++started) start_fiber();
    for (blockIdx.x = gridDim.x; blockIdx.x-- > 0;) {
        memset(dynamic_shared, 0xFF, dynamic_bytes);  // NaN or −1, so that reading before writing shows
        needs_fibers = plain_calls = false;
        finished = threadIdx.x = 0;
        ++next_block.openings;
        FOR_TSAN(__tsan_release(&next_block.clocks[0]));
        hand_over(host, fibers[0]);
        FOR_TSAN(__tsan_acquire(&next_block.clocks[1]));
        if (finished < blockDim.x) {
            started = 0;
            block_barrier = {};
            memset(warp_barriers, 0, sizeof warp_barriers);
            return false;
        }
    }
    return true;
}

}  // namespace shim

static void __syncthreads() { shim::meet(shim::block_barrier, blockDim.x); }

// Only for whole warps.
template <typename T>
T __shfl_xor_sync(unsigned mask, T value, int lanes) {
    static T offered[shim::MOST_THREADS];
    if (mask != 0xffffffff || blockDim.x % shim::LANES) abort();
    shim::Barrier& warp = shim::warp_barriers[threadIdx.x / shim::LANES];
    offered[threadIdx.x] = value;
    shim::meet(warp, shim::LANES);
    value = offered[threadIdx.x ^ lanes];
    shim::meet(warp, shim::LANES);
    return value;
}

namespace shim {

// Append NumPy's code for a type, such as "f4", with a star for a pointer and "const:" before one that only reads.
template <typename T>
void add_type_code(char* text) {
    using Value = std::remove_cv_t<std::remove_pointer_t<T>>;
    static_assert(std::is_arithmetic_v<Value>);
    const char kind = std::is_same_v<Value, bool> ? 'b' : std::is_floating_point_v<Value> ? 'f' : std::is_signed_v<Value> ? 'i' : 'u';
    const char code[] = {kind, char('0' + sizeof(Value)), 0};
    if (std::is_const_v<std::remove_pointer_t<T>>) strcat(text, "const:");
    strcat(strcat(text, code), std::is_pointer_v<T> ? "* " : " ");
}

template <typename... Parameters>
void describe(void (*)(Parameters...), char* text) {
    (add_type_code<Parameters>(text), ...);
}

template <typename... Parameters>
void call(void (*kernel)(Parameters...), void** values) {
    [&]<size_t... I>(std::index_sequence<I...>) {
        kernel(*static_cast<Parameters*>(values[I])...);
    }(std::index_sequence_for<Parameters...>());
}

static bool launch(void (*kernel)(void**), unsigned blocks, unsigned threads, size_t shared_bytes, void** values) {
    gridDim.x = blocks, blockDim.x = threads, body = kernel, arguments = values;
    // Exactly as large as asked, so that AddressSanitizer sees an overrun.
    dynamic_shared = malloc(dynamic_bytes = shared_bytes);
    const bool converged = run_grid();
    free(dynamic_shared);
    return converged;
}

}  // namespace shim

#define EXPORT_KERNEL(name, most_threads)                                                                   \
    extern "C" void signature_of_##name(char* text) { shim::describe(name, text); }                         \
    extern "C" int most_threads_of_##name() { return most_threads; }                                        \
    extern "C" int launch_##name(unsigned blocks, unsigned threads, unsigned shared_bytes, void** values) { \
        return shim::launch([](void** own) { shim::call(name, own); }, blocks, threads, shared_bytes, values); \
    }
