// Quantised matrices. src/data/packed/formats.ts describes the blocks that a row is cut into.
//
// In memory, rows lie in panels of kPanelRows, the last filled up with zeros. A panel has its blocks column by column,
// and the blocks of one column are interleaved: all their scales, all their offsets, then each word of four bytes from
// all of them. A vector's lanes are then rows, so a product needs no sums across lanes. Codes are unsigned, and the
// word of high bits has those of value 4s + b in byte b, as its field s.
#pragma once

#include <string>

#include "core/args.h"

namespace longspan {

constexpr int kPanelRows = 16;

struct Format {
  const char* name;
  int bits, values;  // of a code; in a block
  bool has_offset;

  constexpr int centre() const { return has_offset ? 0 : 1 << (bits - 1); }
  constexpr int high_bits() const { return bits == 8 ? 0 : bits - 4; }
  constexpr int steps() const { return values / 4; }
  // Where the parts of a block begin.
  constexpr int high_at() const { return has_offset ? 4 : 2; }
  constexpr int codes_at() const { return high_at() + values * high_bits() / 8; }
  constexpr int bytes() const { return high_at() + values * bits / 8; }
};

constexpr Format kFormats[] = {{"Q8_0", 8, 32, false}, {"Q4_0", 4, 32, false},  {"Q4_1", 4, 32, true}, {"Q5_0", 5, 32, false},
                               {"Q5_1", 5, 32, true},  {"Q6_16", 6, 16, false}, {"Q4_16", 4, 16, true}};

struct PackedMatrix {
  // The bytes under `name`, and the name of their format under `name` + "Format".
  PackedMatrix(const Args& args, const char* name, Index rows, Index columns);

  const Format& format() const { return kFormats[kind]; }
  Index blocks() const { return columns / format().values; }
  Index panels() const { return (rows + kPanelRows - 1) / kPanelRows; }
  Index panel_bytes() const { return blocks() * kPanelRows * format().bytes(); }
  std::uint8_t* panel(Index i) const { return data + i * panel_bytes(); }

  Index rows, columns;
  int kind = 0;
  std::uint8_t* data;
};

// out [rows of x, weight.rows] = x weight' + bias. The bias may be nullptr.
struct PackedProduct {
  const PackedMatrix* weight;
  const float* bias;
  float* out;
};

// Does several products of one x [rows, columns] as one job. They must have one format. Each block of x is
// rounded to 8 bits first. A row's result has the same bits whatever the other rows are.
void multiply_packed(Index rows, const float* x, const PackedProduct* products, int count);

}  // namespace longspan
