// Just enough of CUDA to run kernels.cu on the CPU. A block's threads are real threads; blocks run in turn.
#include <atomic>
#include <barrier>
#include <thread>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __shared__ static

struct Dimensions { unsigned x, y; };
static thread_local Dimensions threadIdx, blockIdx;
static Dimensions blockDim, gridDim;
static std::barrier<>* block_barrier;

static void __syncthreads() { block_barrier->arrive_and_wait(); }
static void atomicAdd(double* sum, double value) { std::atomic_ref<double>(*sum).fetch_add(value); }

// Every parameter of a kernel is a pointer or a 64-bit integer.
template <typename... Parameters, std::size_t... K>
void call(void (*kernel)(Parameters...), const long long* words, std::index_sequence<K...>) {
    kernel(((Parameters)words[K])...);
}

template <typename... Parameters>
int launch(void (*kernel)(Parameters...), unsigned blocks, unsigned rows, unsigned threads, const long long* words, unsigned count) {
    if (count != sizeof...(Parameters)) return 1;
    gridDim = {blocks, rows};
    blockDim = {threads, 1};
    std::barrier<> barrier(threads);
    block_barrier = &barrier;
    std::vector<std::jthread> running;
    for (unsigned t = 0; t < threads; ++t)
        running.emplace_back([=] {
            for (unsigned block = 0; block < blocks * rows; ++block) {
                threadIdx = {t, 0};
                blockIdx = {block % blocks, block / blocks};
                call(kernel, words, std::index_sequence_for<Parameters...>());
                __syncthreads();
            }
        });
    return 0;
}

#define LAUNCHER(kernel)                                                                                              \
    extern "C" int launch_##kernel(unsigned blocks, unsigned rows, unsigned threads, const long long* words, unsigned count) { \
        return launch(kernel, blocks, rows, threads, words, count);                                                   \
    }
