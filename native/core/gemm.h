// Matrix products of any size, blocked for the caches and spread over the threads.
#pragma once

#include "core/tile.h"

namespace longspan {

// c [m, n] = a [m, k] b [k, n] + bias [n]. One stride of each factor must be 1. `bias` may be nullptr.
void gemm(Index m, Index n, Index k, Matrix a, Matrix b, const float* bias, float* c);

// total [n] = the sum of x's `rows` rows of n floats.
void sum_rows(Index rows, Index n, const float* x, float* total);

}  // namespace longspan
