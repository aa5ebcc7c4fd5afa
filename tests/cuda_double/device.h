// Enough of CUDA to run the real __global__ functions on the host. Each thread of a block is a
// coroutine, so that __syncthreads() and shuffles are true barriers.
#undef _FORTIFY_SOURCE
#include <math.h>
#include <setjmp.h>
#include <stdlib.h>
#include <ucontext.h>

#include <functional>
#include <string>
#include <utility>
#include <vector>

#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __shared__ static
#define __launch_bounds__(...)

static struct { unsigned x; } threadIdx, blockIdx, blockDim;
static float rsqrtf(float a) { return 1 / sqrtf(a); }
static float __fdividef(float a, float b) { return a / b; }
template <class T> static T atomicAdd(T *to, T value) { return std::exchange(*to, *to + value); }

namespace host {

constexpr int STACK = 1 << 16;
enum State { FRESH, AT_BARRIER, AT_SHUFFLE, ENDED };
struct Thread { jmp_buf resume; State state; float offered, given; unsigned apart; };
static Thread threads[1024];
static jmp_buf scheduler;
static std::function<void()> body;
static char *stacks;

// Switching by setjmp costs no system call, as swapcontext would.
static void wait(State state) {
    threads[threadIdx.x].state = state;
    if (!_setjmp(threads[threadIdx.x].resume)) _longjmp(scheduler, 1);
}

static void run_thread() {
    for (;;) wait(FRESH), body(), wait(ENDED);
}

static void resume(unsigned t) {
    threadIdx.x = t;
    if (!_setjmp(scheduler)) _longjmp(threads[t].resume, 1);
}

static void make_threads() {
    stacks = (char *)malloc(1024 * STACK);
    for (threadIdx.x = 0; threadIdx.x < 1024; threadIdx.x++) {
        static ucontext_t context;
        getcontext(&context);
        context.uc_stack = {stacks + threadIdx.x * STACK, 0, STACK};
        makecontext(&context, run_thread, 0);
        if (!_setjmp(scheduler)) setcontext(&context);
    }
}

// To its next barrier or its end. False if only some of its lanes reached a shuffle.
static bool run_warp(unsigned first) {
    for (;;) {
        int shuffling = 0;
        for (unsigned t = first; t < first + 32; t++) resume(t), shuffling += threads[t].state == AT_SHUFFLE;
        if (shuffling < 32) return !shuffling;
        for (unsigned t = first; t < first + 32; t++) threads[t].given = threads[t ^ threads[t].apart].offered;
    }
}

// False if only some of a block's threads reached a barrier.
static bool run_grid(unsigned blocks, unsigned size) {
    if (!stacks) make_threads();
    blockDim.x = size;
    for (blockIdx.x = blocks; blockIdx.x-- > 0;) {  // backwards: a GPU promises no order
        for (unsigned ended = 0; ended < size;) {
            for (unsigned first = 0; first < size; first += 32)
                if (!run_warp(first)) return false;
            for (unsigned t = 0; t < size; t++) ended += threads[t].state == ENDED;
            if (ended && ended != size) return false;
        }
        for (unsigned t = 0; t < size; t++) resume(t);  // back to its start
    }
    return true;
}

template <class T> std::string name() { return "struct" + std::to_string(sizeof(T)); }
template <> std::string name<int>() { return "int32"; }
template <> std::string name<unsigned>() { return "uint32"; }
template <> std::string name<unsigned long long>() { return "uint64"; }
template <> std::string name<float>() { return "float32"; }
template <> std::string name<double>() { return "float64"; }
template <> std::string name<long long>() { return "int64"; }
template <> std::string name<unsigned char>() { return "uint8"; }
template <class T> std::string kind(T *) { return name<T>(); }
template <class T> std::string kind(T **) { return name<std::remove_const_t<T>>() + "*"; }

// The parameters as the compiler sees them.
template <class... A> const char *signature(void (*)(A...)) {
    static std::string text = ((kind((A *)nullptr) + " ") + ...);
    return text.c_str();
}

template <class... A, size_t... I> void prepare(void (*kernel)(A...), void **arguments, std::index_sequence<I...>) {
    body = [=] { kernel(*(A *)arguments[I]...); };
}
template <class... A> bool launch(void (*kernel)(A...), unsigned blocks, unsigned size, void **arguments) {
    prepare(kernel, arguments, std::index_sequence_for<A...>{});
    return run_grid(blocks, size);
}

}  // namespace host

static void __syncthreads() { host::wait(host::AT_BARRIER); }
static float __shfl_xor_sync(unsigned, float value, int apart) {
    host::Thread &me = host::threads[threadIdx.x];
    me.offered = value, me.apart = apart;
    host::wait(host::AT_SHUFFLE);
    return me.given;
}

#define EXPORT(kernel)                                                              \
    extern "C" const char *signature_##kernel() { return host::signature(kernel); } \
    extern "C" int launch_##kernel(unsigned blocks, unsigned size, void **arguments) { return host::launch(kernel, blocks, size, arguments); }
