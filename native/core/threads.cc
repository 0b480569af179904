#include "core/threads.h"

#include <atomic>
#include <chrono>
#include <condition_variable>
#include <exception>
#include <map>
#include <mutex>
#include <new>
#include <system_error>
#include <thread>

#include "core/per_thread.h"
#include "core/read_ahead.h"

#if defined(__x86_64__) || defined(_M_X64)
#include <xmmintrin.h>
#define LONGSPAN_X86
#endif

// Scratch memory is reused, so AddressSanitizer must be told which of it is in use.
#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes)
#define ASAN_UNPOISON_MEMORY_REGION(start, bytes)
#endif

namespace longspan {
namespace {

// Subnormal numbers, which softmax produces freely, cost a hundred cycles each on many x86 CPUs.
struct FlushSubnormals {
#ifdef LONGSPAN_X86
  const unsigned saved = _mm_getcsr();
  FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved); }
#endif
};

// One turn of a wait. Yielding is a system call, which is slow to come back from, so most turns only pause.
void relax([[maybe_unused]] unsigned turn) {
#ifdef LONGSPAN_X86
  if (turn % 32 != 0) return _mm_pause();
#endif
  std::this_thread::yield();
}

class Pool {
 public:
  std::atomic<int> threads{1};
  ReadAhead read_ahead;

  // Returns false, having run nothing, if the pool is taken.
  bool run(Index tasks, const std::function<void(Index)>& task) {
    if (taken_.exchange(true)) return false;
    hire();
    task_ = &task;
    tasks_ = tasks;
    unfinished_ = tasks;
    unclaimed_ = tasks;  // publishes the job
    if (sleepers_ > 0) {
      const std::lock_guard<std::mutex> lock(mutex_);
      wake_.notify_all();
    }
    work();
    for (unsigned turn = 1; unfinished_ > 0; turn++) relax(turn);
    std::exception_ptr error;
    std::swap(error, error_);
    taken_ = false;
    if (error) std::rethrow_exception(error);
    return true;
  }

 private:
  void hire() {
    try {
      for (; workers_ + 1 < threads; workers_++) std::thread(&Pool::serve, this, workers_ + 1).detach();
    } catch (const std::system_error&) {
      threads = workers_ + 1;  // the system allows no more
    }
  }

  // A job cannot end while one of its tasks is claimed, so task_ and tasks_ are safe to read after a claim.
  void work() {
    for (Index left = unclaimed_; left > 0;) {
      if (!unclaimed_.compare_exchange_weak(left, left - 1)) continue;
      try {
        (*task_)(tasks_ - left);
      } catch (...) {
        const std::lock_guard<std::mutex> lock(mutex_);
        error_ = std::current_exception();
      }
      unfinished_--;
      left = unclaimed_;
    }
  }

  // Kernels follow each other within microseconds and waking a thread takes tens, so a worker lingers before it
  // sleeps. It yields meanwhile, which leaves the core to any other process that wants it.
  void serve(int id) {
    [[maybe_unused]] const FlushSubnormals flush;
    const auto wanted = [&] { return unclaimed_ > 0 && id < threads; };
    for (;;) {
      while (id == 1 && !wanted() && read_ahead.fetch_some()) continue;
      const auto deadline = std::chrono::steady_clock::now() + std::chrono::microseconds(1000);
      for (unsigned turn = 1; !wanted() && std::chrono::steady_clock::now() < deadline; turn++) {
        if (id != 1 || !read_ahead.fetch_some()) relax(turn);
      }
      if (!wanted()) {
        std::unique_lock<std::mutex> lock(mutex_);
        sleepers_++;
        wake_.wait(lock, wanted);
        sleepers_--;
      }
      work();
    }
  }

  std::atomic<bool> taken_{false};
  std::atomic<Index> unclaimed_{0}, unfinished_{0};
  std::atomic<int> sleepers_{0};
  const std::function<void(Index)>* task_ = nullptr;
  Index tasks_ = 0;
  int workers_ = 0;
  std::exception_ptr error_;
  std::mutex mutex_;
  std::condition_variable wake_;
};

// Never destroyed: its threads outlive static destructors at exit.
Pool& pool() {
  static Pool* const instance = new Pool;
  return *instance;
}

constexpr std::align_val_t kCacheLine{64};

struct ScratchStore {
  static constexpr Index kMostFloats = Index{8} << 20;
  std::multimap<Index, float*> idle;  // by capacity
  Index floats = 0;
  ~ScratchStore() { clear(); }
  void clear() {
    for (const auto& entry : idle) ::operator delete(entry.second, kCacheLine);
    idle.clear();
    floats = 0;
  }
};

}  // namespace

int thread_count() { return pool().threads; }
void set_thread_count(int threads) { pool().threads = threads; }

void expect_next(const float* weights, Index size, Index streams) { pool().read_ahead.note(weights, size, streams); }

void parallel_for(Index tasks, const std::function<void(Index)>& task) {
  [[maybe_unused]] const FlushSubnormals flush;
  if (tasks > 1 && thread_count() > 1 && pool().run(tasks, task)) return;
  for (Index i = 0; i < tasks; i++) task(i);
}

Scratch::Scratch(Index size) : capacity_(size) {
  ScratchStore& store = per_thread<ScratchStore>();
  const auto found = store.idle.lower_bound(size);
  if (found == store.idle.end() || found->first > 2 * size) {
    data_ = static_cast<float*>(::operator new(static_cast<std::size_t>(size) * sizeof(float), kCacheLine));
    return;
  }
  capacity_ = found->first;
  data_ = found->second;
  store.floats -= capacity_;
  store.idle.erase(found);
  ASAN_UNPOISON_MEMORY_REGION(data_, size * sizeof(float));
}

Scratch::~Scratch() {
  ScratchStore& store = per_thread<ScratchStore>();
  ASAN_POISON_MEMORY_REGION(data_, capacity_ * sizeof(float));
  try {
    store.idle.emplace(capacity_, data_);
  } catch (const std::bad_alloc&) {  // out of a destructor, it would end the process
    ::operator delete(data_, kCacheLine);
    return;
  }
  if ((store.floats += capacity_) > ScratchStore::kMostFloats) store.clear();
}

}  // namespace longspan
