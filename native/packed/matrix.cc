// Into and out of panels.
#include "packed/matrix.h"

#include "core/simd_bytes.h"
#include "core/threads.h"
#include "core/tile.h"
#include "core/vector_math.h"
#include "packed/codes.h"

namespace longspan {

PackedMatrix::PackedMatrix(const Args& args, const char* name, Index rows, Index columns) : rows(rows), columns(columns) {
  const std::string wanted = args.text((std::string(name) + "Format").c_str());
  while (wanted != format().name) require(++kind < kFormatCount, "unknown format of a quantised matrix");
  require(rows > 0 && columns > 0 && columns % format().values == 0, "a quantised matrix must have rows of whole blocks");
  data = args.bytes(name, {panels(), kPanelRows, blocks(), format().bytes()});
}

namespace {

// Between the order of values and that of a panel.
std::uint32_t regrouped(std::uint32_t word, const Format& format, bool back) {
  const int bits = format.high_bits();
  std::uint32_t result = 0;
  for (int i = 0; i < format.values; i++) {
    const int plain = i * bits, grouped = i % 4 * 8 + i / 4 * bits;
    result |= (word >> (back ? grouped : plain) & ((1u << bits) - 1)) << (back ? plain : grouped);
  }
  return result;
}

void interleave_block(const Format& format, int row, std::uint8_t* block, std::uint8_t* column, bool back) {
  for (int at = 0; at < format.high_at(); at += 2) {
    std::uint8_t* half = column + at * kPanelRows + 2 * row;
    std::memcpy(back ? block + at : half, back ? half : block + at, 2);
  }
  for (int at = format.high_at(); at < format.bytes(); at += 4) {
    std::uint8_t* place = column + at * kPanelRows + 4 * row;
    auto word = static_cast<std::uint32_t>(word_at(back ? place : block + at));
    if (at < format.codes_at()) word = regrouped(word, format, back);
    if (format.bits == 8) word ^= 0x80808080;
    std::memcpy(back ? block + at : place, &word, 4);
  }
}

// to [columns, kLanes] = the rows of one vector of a panel, transposed.
template <int Kind>
void decode_vector(const PackedMatrix& matrix, Index first_row, float* to) {
  constexpr Format format = kFormats[Kind];
  const int lane = static_cast<int>(first_row % kPanelRows);
  const std::uint8_t* column = matrix.panel(first_row / kPanelRows);
  for (Index block = 0; block < matrix.blocks(); block++, column += kPanelRows * format.bytes()) {
    const Vec scale = load_halves(column + 2 * lane);
    for (int step = 0; step < format.steps(); step++) {
      const Bytes codes = codes_of<Kind>(column, lane, step);
      for (int byte = 0; byte < 4; byte++, to += kLanes) {
        const Vec code = to_floats(dot_add(no_sums(), codes, repeat(1 << 8 * byte)));
        const Vec value = scale * (code - splat(centre_of(format)));
        store(to, format.has_offset ? value + load_halves(column + 2 * (kPanelRows + lane)) : value);
      }
    }
  }
}

void decode(const PackedMatrix& matrix, Index first_row, float* to) {
  with_kind(matrix.kind, [&](auto kind) { decode_vector<decltype(kind)::value>(matrix, first_row, to); });
}

}  // namespace

// In place: from rows of blocks to panels, or `back`.
LONGSPAN_KERNEL(interleave) {
  const PackedMatrix matrix(args, "matrix", args.size("rows"), args.size("columns"));
  const Format& format = matrix.format();
  const bool back = args.flag("back");
  parallel_rows(matrix.panels(), matrix.panel_bytes(), [&](Index i) {
    std::vector<std::uint8_t> before(matrix.panel(i), matrix.panel(i + 1));
    std::uint8_t *plain = back ? matrix.panel(i) : before.data(), *panel = back ? before.data() : matrix.panel(i);
    for (int row = 0; row < kPanelRows; row++) {
      for (Index block = 0; block < matrix.blocks(); block++, plain += format.bytes()) {
        interleave_block(format, row, plain, panel + block * kPanelRows * format.bytes(), back);
      }
    }
  });
}

// out = the rows `ids` as floats, with zeros for -1. Without ids, all rows.
LONGSPAN_KERNEL(unpack) {
  const PackedMatrix matrix(args, "matrix", args.size("rows"), args.size("columns"));
  const Index n = matrix.columns;
  if (!args.has("ids")) {
    float* out = args.floats("out", {matrix.rows, n});
    return parallel_rows(ceil_div(matrix.rows, kLanes), kLanes * n, [&](Index vector) {
      const Scratch values(n * kLanes);
      const Index row = vector * kLanes;
      decode(matrix, row, values);
      transpose(n, std::min<Index>(kLanes, matrix.rows - row), {values, kLanes}, out + row * n, n);
    });
  }
  const Index wanted = args.length("ids");
  const std::int32_t* ids = args.indices("ids", {wanted}, matrix.rows);
  float* out = args.floats("out", {wanted, n});
  parallel_rows(wanted, kLanes * n, [&](Index i) {
    if (ids[i] < 0) return fill(out + i * n, n);
    const Scratch values(n * kLanes);
    decode(matrix, ids[i] / kLanes * kLanes, values);
    for (Index j = 0; j < n; j++) out[i * n + j] = values[j * kLanes + ids[i] % kLanes];
  });
}

}  // namespace longspan
