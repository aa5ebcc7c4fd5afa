// Enough of CUDA to run the real __global__ functions on the host. Each thread of a block is a
// coroutine, so that __syncthreads() is a true barrier.
#include <math.h>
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
static void atomicAdd(float *to, float value) { *to += value; }

namespace host {

constexpr int STACK = 1 << 16;
static ucontext_t scheduler, threads[1024];
static std::function<void()> body;
static unsigned finished;

static void run_thread() { body(), finished++; }

// False if only some of a block's threads reached a barrier.
static bool run_grid(unsigned blocks, unsigned size) {
    std::vector<char> stacks(size * STACK);
    blockDim.x = size;
    for (blockIdx.x = blocks; blockIdx.x-- > 0;) {  // backwards: a GPU promises no order
        for (unsigned t = 0; t < size; t++) {
            getcontext(&threads[t]);
            threads[t].uc_stack = {&stacks[t * STACK], 0, STACK}, threads[t].uc_link = &scheduler;
            makecontext(&threads[t], run_thread, 0);
        }
        for (finished = 0; !finished;)
            for (threadIdx.x = 0; threadIdx.x < size; threadIdx.x++) swapcontext(&scheduler, &threads[threadIdx.x]);
        if (finished != size) return false;
    }
    return true;
}

template <class T> std::string name() { return "struct" + std::to_string(sizeof(T)); }
template <> std::string name<int>() { return "int32"; }
template <> std::string name<float>() { return "float32"; }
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

static void __syncthreads() { swapcontext(&host::threads[threadIdx.x], &host::scheduler); }

#define EXPORT(kernel)                                                              \
    extern "C" const char *signature_##kernel() { return host::signature(kernel); } \
    extern "C" int launch_##kernel(unsigned blocks, unsigned size, void **arguments) { return host::launch(kernel, blocks, size, arguments); }
