// Drives native/core/threads.cc as the addon does, for ThreadSanitizer: several callers at once, nested jobs, exceptions,
// a changing thread count, and pauses in which the workers fall asleep. Tasks touch plain memory, so that any missing
// order between a caller and the workers shows as a race.
#include <atomic>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <stdexcept>
#include <thread>
#include <vector>

#include "core/threads.h"

using namespace longspan;

namespace {

std::atomic<int> helped{0};  // tasks that a worker ran

void check(bool condition, const char* what) {
  if (condition) return;
  std::fprintf(stderr, "The pool failed: %s.\n", what);
  std::_Exit(1);
}

void run_job(int round) {
  const Index tasks = 1 + round % 13, failing = round % 7 == 0 ? tasks - 1 : -1;
  const auto caller = std::this_thread::get_id();
  std::vector<float> totals(tasks, static_cast<float>(round));
  bool thrown = false;
  try {
    parallel_for(tasks, [&](Index task) {
      if (std::this_thread::get_id() != caller) helped.fetch_add(1, std::memory_order_relaxed);
      const Scratch parts(3 + task);
      parallel_for(3, [&](Index i) { parts[i] = static_cast<float>(task); });
      std::this_thread::yield();  // lets the workers in, even on one core
      totals[task] += parts[0] + parts[1] + parts[2];
      if (task == failing) throw std::runtime_error("planned");
    });
  } catch (const std::runtime_error&) {
    thrown = true;
  }
  check(thrown == (failing >= 0), "an exception must reach its own caller and no other");
  for (Index task = 0; task < tasks; task++) check(totals[task] == round + 3 * task, "each task must run once");
  expect_next(totals.data(), tasks, 1 + round % 3);
}

}  // namespace

int main() {
  for (const int callers : {1, 3, 1}) {
    std::vector<std::thread> threads;
    for (int id = 0; id < callers; id++) {
      threads.emplace_back([id] {
        for (int round = 0; round < 300; round++) {
          if (round % 40 == 0) set_thread_count(1 + (round / 40 + id + 3) % 4);
          if (round % 50 == 0) std::this_thread::sleep_for(std::chrono::milliseconds(2));
          run_job(round);
        }
      });
    }
    for (std::thread& thread : threads) thread.join();
  }
  check(helped > 0, "the workers must take part");
  std::printf("The pool's workers ran %d tasks.\n", helped.load());
}
