// Prints the best rate of float32 multiply-adds that the given number of threads reach on registers alone.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <thread>
#include <vector>

typedef float Vector __attribute__((vector_size(LRI_VECTOR_BYTES)));
constexpr int kChains = 12, kSteps = 10'000'000;
volatile float seed = 0.5f;

void spin() {
  const Vector factor = Vector{} + seed;
  Vector chain[kChains];
  for (int i = 0; i < kChains; ++i) chain[i] = factor * float(i);
  for (int step = 0; step < kSteps; ++step) {
#pragma GCC unroll 12
    for (int i = 0; i < kChains; ++i) chain[i] = chain[i] * factor + factor;
  }
  for (int i = 1; i < kChains; ++i) chain[0] += chain[i];
  for (unsigned lane = 0; lane < sizeof(Vector) / sizeof(float); ++lane) {
    if (chain[0][lane] < 0) std::abort();  // uses every result
  }
}

int main(int, char** argv) {
  const int count = std::atoi(argv[1]);
  double best = 0;
  for (int trial = 0; trial < 15; ++trial) {
    const auto start = std::chrono::steady_clock::now();
    std::vector<std::thread> threads;
    for (int i = 0; i < count; ++i) threads.emplace_back(spin);
    for (std::thread& thread : threads) thread.join();
    const std::chrono::duration<double> time = std::chrono::steady_clock::now() - start;
    best = std::max(best, 1.0 * count * kChains * kSteps * (sizeof(Vector) / sizeof(float)) / time.count());
  }
  std::printf("%g\n", best);
}
