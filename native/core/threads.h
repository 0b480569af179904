// One pool of threads for the whole process, and scratch memory for its tasks.
#pragma once

#include <algorithm>
#include <functional>

#include "core/simd.h"

namespace longspan {

int thread_count();
void set_thread_count(int threads);

// Runs task(0) ... task(tasks - 1) and waits for them. The caller works too. A nested call, or one made while another
// JavaScript thread has the pool, runs on the calling thread alone. An exception in a task is rethrown here.
void parallel_for(Index tasks, const std::function<void(Index)>& task);

// Tells read_ahead.h that this array has just been read, as `streams` equal parts side by side.
void expect_next(const float* weights, Index size, Index streams);

// How many pieces `items` items of about `cost` simple operations each are worth: small jobs stay in one.
inline Index piece_count(Index items, Index cost) {
  constexpr double kWorthwhile = 32768;
  const double worth = static_cast<double>(items) * static_cast<double>(cost) / kWorthwhile;
  return std::max<Index>(1, std::min(items, static_cast<Index>(std::min(worth, 4.0 * thread_count()))));
}

// Runs range(begin, end) over pieces of 0 ... items.
template <class Range>
void parallel_ranges(Index items, Index cost, Range range) {
  const Index pieces = piece_count(items, cost);
  parallel_for(pieces, [&](Index piece) { range(items * piece / pieces, items * (piece + 1) / pieces); });
}

// Runs row(i) for each of `rows` rows.
template <class Row>
void parallel_rows(Index rows, Index cost, Row row) {
  parallel_ranges(rows, cost, [&](Index begin, Index end) {
    for (Index i = begin; i < end; i++) row(i);
  });
}

// Uninitialised floats, aligned to a cache line. The memory returns to a per-thread store, so tasks rarely allocate.
class Scratch {
 public:
  explicit Scratch(Index size);
  ~Scratch();
  Scratch(const Scratch&) = delete;
  Scratch& operator=(const Scratch&) = delete;
  operator float*() const { return data_; }

 private:
  float* data_;
  Index capacity_;
};

}  // namespace longspan
