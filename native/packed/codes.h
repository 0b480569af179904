// Reading the codes of a panel, with its format known to the compiler.
#pragma once

#include <iterator>
#include <type_traits>

#include "core/simd_bytes.h"
#include "packed/matrix.h"

namespace longspan {

constexpr int kFormatCount = static_cast<int>(std::size(kFormats));

template <int Kind = 0, class Use>
void with_kind(int kind, Use use) {
  if (kind == Kind) use(std::integral_constant<int, Kind>());
  else if constexpr (Kind + 1 < kFormatCount) with_kind<Kind + 1>(kind, use);
}

// The code of `codes_of` that stands for 0.
constexpr float centre_of(const Format& format) {
  return format.bits == 8 && kSignedWeights ? 0 : static_cast<float>(format.centre());
}

// The codes of values 4 * step to 4 * step + 3 in one column of blocks, for the rows from `lane` on.
template <int Kind>
inline Bytes codes_of(const std::uint8_t* column, int lane, int step) {
  constexpr Format format = kFormats[Kind];
  const auto word = [&](int at) { return load_bytes(column + at * kPanelRows + 4 * lane); };
  if constexpr (format.bits == 8) {
    const Bytes codes = word(format.codes_at() + 4 * step);
    return kSignedWeights ? codes ^ repeat(~0x7f7f7f7f) : codes;
  } else {
    constexpr int kWords = format.steps() / 2, kHigh = format.high_bits();
    const Bytes low = field(word(format.codes_at() + 4 * (step % kWords)), 4 * (step / kWords), 15);
    return kHigh ? low ^ field(word(format.high_at()), step * kHigh - 4, ((1 << kHigh) - 1) << 4) : low;
  }
}

}  // namespace longspan
