// Products and transposes of matrices that fit in cache, on one thread. Nearly all arithmetic ends up here.
#pragma once

#include "core/simd.h"

namespace longspan {

constexpr int kTileColumns = kTileVectors * kLanes;

// Element (i, j) is data[i * row + j * column].
struct Matrix {
  const float* data;
  Index row, column = 1;
  const float* at(Index i, Index j) const { return data + i * row + j * column; }
  Matrix from(Index i, Index j) const { return {at(i, j), row, column}; }
  Matrix transposed() const { return {data, column, row}; }
};

// Rows of contiguous floats, `stride` apart.
struct Rows {
  const float* data = nullptr;
  Index stride = 0;
};

// c [m, n] = a [m, k] b [k, n] + addend. The addend may be absent, c itself, or one row with stride 0.
void multiply(Index m, Index n, Index k, Matrix a, Rows b, float* c, Index c_stride, Rows addend = {});

// c += a b
inline void multiply_add(Index m, Index n, Index k, Matrix a, Rows b, float* c, Index c_stride) {
  multiply(m, n, k, a, b, c, c_stride, {c, c_stride});
}

// to [columns, rows] = the transpose of from [rows, columns]
void transpose(Index rows, Index columns, Rows from, float* to, Index to_stride);

}  // namespace longspan
