// Between float32 and float16.
#pragma once

#include "core/simd.h"

namespace longspan {

using Half = std::uint16_t;

void widen(const Half* from, Index n, float* to);
// Rounds to the nearest. A number beyond the range becomes the largest that there is.
void narrow(const float* from, Index n, Half* to);

}  // namespace longspan
