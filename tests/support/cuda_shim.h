// Just enough of CUDA to run the kernels on the CPU. A block's threads are real threads; blocks run in turn.
// It includes no C++ header, since those would take ten times as long to compile as a family's kernel does.
#include <pthread.h>

extern "C" {
double pow(double, double) noexcept, fabs(double) noexcept, sqrt(double) noexcept, floor(double) noexcept;
double exp(double) noexcept, expm1(double) noexcept, log(double) noexcept, log1p(double) noexcept;
double sin(double) noexcept, cos(double) noexcept;
}

#define __global__
#define __device__
#define __shared__ static

namespace {

struct Dimensions { unsigned x, y; };
thread_local Dimensions threadIdx, blockIdx;
Dimensions blockDim, gridDim;
pthread_barrier_t block_barrier;

void __syncthreads() { pthread_barrier_wait(&block_barrier); }

void atomicAdd(double* sum, double value) {
    double seen, next;
    __atomic_load(sum, &seen, __ATOMIC_RELAXED);
    do next = seen + value;
    while (!__atomic_compare_exchange(sum, &seen, &next, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
}

// Every argument of a kernel comes as 64 bits, with a letter for its type. A capital is a pointer.
typedef long long Word;
template <typename T> constexpr char letter = '?';
template <> constexpr char letter<double> = 'd';
template <> constexpr char letter<long long> = 'i';
template <> constexpr char letter<unsigned> = 'u';
template <typename T> constexpr char letter<const T> = letter<T>;
template <typename T> constexpr char letter<T*> = letter<T> - 'a' + 'A';

// Braces evaluate their elements in order, which the arguments of a call do not.
template <typename... Parameters>
struct Call {
    Call(void (*kernel)(Parameters...), Parameters... arguments) { kernel(arguments...); }
};

template <typename... Parameters>
void call(void (*kernel)(Parameters...), const Word* words) {
    Call<Parameters...>{kernel, __builtin_bit_cast(Parameters, *words++)...};
}

template <typename... Parameters>
bool takes(void (*)(Parameters...), const char* types) {
    const char expected[] = {letter<Parameters>..., 0};
    return !__builtin_strcmp(expected, types);
}

void (*running_kernel)(const Word*);
const Word* running_words;

void* run_thread(void* thread) {
    threadIdx = {unsigned(Word(thread)), 0};
    for (unsigned block = 0; block < gridDim.x * gridDim.y; ++block) {
        blockIdx = {block % gridDim.x, block / gridDim.x};
        running_kernel(running_words);
        __syncthreads();
    }
    return nullptr;
}

void launch(void (*kernel)(const Word*), Dimensions grid, unsigned threads, const Word* words) {
    running_kernel = kernel;
    running_words = words;
    gridDim = grid;
    blockDim = {threads, 1};
    pthread_barrier_init(&block_barrier, nullptr, threads);
    pthread_t others[1024];
    for (Word t = 1; t < threads; ++t)
        if (pthread_create(&others[t], nullptr, run_thread, (void*)t)) __builtin_abort();
    run_thread(nullptr);
    for (Word t = 1; t < threads; ++t) pthread_join(others[t], nullptr);
    pthread_barrier_destroy(&block_barrier);
}

}  // namespace

// It returns 1, and runs nothing, if the arguments are not of the kernel's types.
#define LAUNCHER(kernel)                                                                                              \
    extern "C" int launch_##kernel(unsigned blocks, unsigned rows, unsigned threads, const Word* words, const char* types) { \
        if (!takes(kernel, types)) return 1;                                                                          \
        launch([](const Word* arguments) { call(kernel, arguments); }, {blocks, rows}, threads, words);               \
        return 0;                                                                                                     \
    }
