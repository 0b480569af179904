// Decoding reads the same weights in the same order for every token, and between two products the memory bus would
// stand idle. So an idle thread fetches what came next last time. That may have been freed: a prefetch never faults.
#pragma once

#include <atomic>
#include <unordered_map>

#include "core/per_thread.h"
#include "core/simd.h"

namespace longspan {

// A torn read of any of this only fetches the wrong lines.
class ReadAhead {
 public:
  void note(const float* data, Index size, Index streams) {
    auto& latest = per_thread<std::unordered_map<const float*, Index>>();
    if (latest.size() > 4 * kMemory) latest.clear();
    const Index now = count_.load(kRelaxed);
    Index& before = latest.try_emplace(data, now).first->second;
    period_.store(now - before < kMemory ? now - before : 0, kRelaxed);
    before = now;
    Read& read = history_[now % kMemory];
    read.data.store(data, kRelaxed), read.size.store(size, kRelaxed), read.streams.store(streams, kRelaxed);
    count_.store(now + 1, kRelaxed);
  }

  // Returns false if there is nothing to fetch. Only one thread may call it.
  bool fetch_some() {
    const Index now = count_.load(kRelaxed), period = period_.load(kRelaxed);
    if (now != seen_) seen_ = now, budget_ = kLead;
    if (next_ < now) next_ = now, offset_ = 0;
    if (period <= 0 || next_ >= now + period || next_ < period || budget_ <= 0) return false;
    const Read& read = history_[(next_ - period) % kMemory];
    const float* data = read.data.load(kRelaxed);
    const Index streams = read.streams.load(kRelaxed), part = read.size.load(kRelaxed) / streams;
    for (const Index end = offset_ + 256; offset_ < end; offset_ += 16, budget_ -= 16 * streams) {
      for (Index stream = 0; stream < streams; stream++) prefetch(data, stream * part + offset_);
    }
    if (offset_ >= part) next_++, offset_ = 0;
    return true;
  }

 private:
  static constexpr auto kRelaxed = std::memory_order_relaxed;
  static constexpr Index kMemory = 1024, kLead = Index{2} << 20;  // reads; floats in one pause

  struct Read {
    std::atomic<const float*> data{nullptr};
    std::atomic<Index> size{0}, streams{1};
  };
  Read history_[kMemory];
  std::atomic<Index> count_{0}, period_{0};
  alignas(64) Index seen_ = 0;
  Index next_ = 0, offset_ = 0, budget_ = 0;
};

}  // namespace longspan
