// Products with quantised weights, in whole numbers. For one block, with codes w and inputs x = unit * q:
//   sum (scale * (w - centre) + offset) x  =  scale * (unit * sum w q - centre * sum x) + offset * sum x
#include "core/threads.h"
#include "core/vector_math.h"
#include "packed/codes.h"

namespace longspan {
namespace {

constexpr Index kRowsInCache = 96;
constexpr int kAhead = 1280;  // bytes

// A rounded block of inputs takes this many floats: its bytes, its unit and its sum.
constexpr int record_size(int values) { return values / 4 + 2; }

template <int Values>
void round_block(const float* x, float* record) {
  Vec peak = splat(0), total = splat(0);
  for (int i = 0; i < Values; i += kLanes) peak = max(peak, abs(load(x + i)));
  const float top = std::max(largest(peak), 1e-30f);
  // Adding 1.5 * 2^23 leaves the nearest whole number in the low bits. NaN goes on through the sum.
  const Vec rounder = splat(12582912), factor = splat(127 / top);
  float shifted[Values];
  for (int i = 0; i < Values; i += kLanes) {
    const Vec value = fma(load(x + i), factor, rounder);
    store(shifted + i, value);
    total = total + (value - rounder);
  }
  std::uint8_t bytes[Values];
  for (int i = 0; i < Values; i++) bytes[i] = static_cast<std::uint8_t>(word_at(shifted + i));
  std::memcpy(record, bytes, Values);
  record[Values / 4] = top / 127;
  record[Values / 4 + 1] = top / 127 * sum(total);
}

// Where sums are too narrow for a whole block, it takes two of them: one for each half of the steps, or of the bits.
constexpr bool is_split(const Format& format) { return format.steps() << format.bits > 1 << kSumBits; }
constexpr int vectors_at_once(const Format& format) { return is_split(format) ? 1 : std::min(2, kPanelRows / kLanes); }
constexpr int kMostRows = 4;

// R rows of inputs against some vectors of a panel, from `lane` on. `out` is [R, kPanelRows].
template <int Kind, int R>
void tile(const std::uint8_t* column, int lane, Index blocks, const float* inputs, float* out, bool fetch) {
  constexpr Format format = kFormats[Kind];
  constexpr int P = vectors_at_once(format), kSteps = format.steps(), kRecord = record_size(format.values);
  constexpr bool kByBits = is_split(format) && format.bits == 8, kBySteps = is_split(format) && !kByBits;
  const Index stride = blocks * kRecord;
  Vec total[R][P];
  for (auto& row : total) std::fill_n(row, P, splat(0));
  for (Index block = 0; block < blocks; block++, column += kPanelRows * format.bytes(), inputs += kRecord) {
    for (int at = 0; fetch && at < kPanelRows * format.bytes(); at += 64) {
      prefetch(reinterpret_cast<const float*>(column), (kAhead + at) / 4);
    }
    Sums sums[R][P], second[R][P];
    for (int r = 0; r < R; r++) std::fill_n(sums[r], P, no_sums()), std::fill_n(second[r], P, no_sums());
    LONGSPAN_UNROLL(8)
    for (int step = 0; step < kSteps; step++) {
      Bytes codes[P];
      LONGSPAN_UNROLL(2)
      for (int p = 0; p < P; p++) codes[p] = codes_of<Kind>(column, lane + p * kLanes, step);
      LONGSPAN_UNROLL(4)
      for (int r = 0; r < R; r++) {
        const Bytes x = repeat(word_at(inputs + r * stride + step));
        LONGSPAN_UNROLL(2)
        for (int p = 0; p < P; p++) {
          if (kByBits) second[r][p] = dot_add(second[r][p], field(codes[p], 4, 15), x);
          Sums& into = kBySteps && 2 * step >= kSteps ? second[r][p] : sums[r][p];
          into = dot_add(into, kByBits ? field(codes[p], 0, 15) : codes[p], x);
        }
      }
    }
    LONGSPAN_UNROLL(2)
    for (int p = 0; p < P; p++) {
      const std::uint8_t* scales = column + 2 * (lane + p * kLanes);
      LONGSPAN_UNROLL(4)
      for (int r = 0; r < R; r++) {
        const Vec unit = splat(inputs[r * stride + kSteps]), all = splat(inputs[r * stride + kSteps + 1]);
        Vec dots = to_floats(sums[r][p]);
        if (is_split(format)) dots = fma(to_floats(second[r][p]), splat(kByBits ? 16 : 1), dots);
        if (format.has_offset) total[r][p] = fma(load_halves(scales + 2 * kPanelRows), all, total[r][p]);
        total[r][p] = fma(format.has_offset ? dots * unit : fma(dots, unit, all), load_halves(scales), total[r][p]);
      }
    }
  }
  for (int r = 0; r < R; r++) {
    for (int p = 0; p < P; p++) store(out + r * kPanelRows + lane + p * kLanes, total[r][p]);
  }
}

template <int Kind>
void multiply_panel(const PackedProduct& product, Index panel, const float* inputs, Index top, Index bottom) {
  constexpr decltype(&tile<Kind, 1>) by_rows[kMostRows] = {tile<Kind, 1>, tile<Kind, 2>, tile<Kind, 3>, tile<Kind, 4>};
  const PackedMatrix& weight = *product.weight;
  const Index blocks = weight.blocks(), stride = blocks * record_size(kFormats[Kind].values), first = panel * kPanelRows;
  for (Index i = top; i < bottom; i += kMostRows) {
    const Index rows = std::min<Index>(kMostRows, bottom - i);
    float results[kMostRows * kPanelRows];
    for (int lane = 0; lane < kPanelRows; lane += vectors_at_once(kFormats[Kind]) * kLanes) {
      by_rows[rows - 1](weight.panel(panel), lane, blocks, inputs + i * stride, results, i == top && lane == 0);
    }
    for (Index r = 0; r < rows; r++) {
      along(std::min<Index>(kPanelRows, weight.rows - first), [&](Index j, int lanes) {
        const Vec bias = product.bias ? load(product.bias + first + j, lanes) : splat(0);
        store(product.out + (i + r) * weight.rows + first + j, load(results + r * kPanelRows + j) + bias, lanes);
      });
    }
  }
}

}  // namespace

void multiply_packed(Index rows, const float* x, const PackedProduct* products, int count) {
  const PackedMatrix& lead = *products[0].weight;
  const Format& format = lead.format();
  Index panels = 0;
  for (int i = 0; i < count; i++) panels += products[i].weight->panels();
  const Index blocks = lead.blocks(), record = record_size(format.values);
  const Scratch inputs(rows * blocks * record);
  parallel_rows(rows, 2 * lead.columns, [&](Index row) {
    for (Index i = row * blocks; i < (row + 1) * blocks; i++) {
      (format.values == 32 ? round_block<32> : round_block<16>)(x + i * format.values, inputs + i * record);
      if (!format.has_offset) inputs[(i + 1) * record - 1] *= -centre_of(format);
    }
  });

  // Decoding is bound by memory, which serves long streams best.
  const Index most = piece_count(panels, rows * kPanelRows * lead.columns);
  const Index across = rows <= kMostRows ? std::min<Index>(most, 3 * thread_count()) : most;
  parallel_for(ceil_div(rows, kRowsInCache) * across, [&](Index task) {
    const Index top = task / across * kRowsInCache, piece = task % across;
    for (Index at = panels * piece / across; at < panels * (piece + 1) / across; at++) {
      const PackedProduct* product = products;
      Index panel = at;
      while (panel >= product->weight->panels()) panel -= (product++)->weight->panels();
      with_kind(lead.kind, [&](auto kind) {
        multiply_panel<decltype(kind)::value>(*product, panel, inputs, top, std::min(rows, top + kRowsInCache));
      });
    }
  });
  for (int i = 0; i < count && rows <= kMostRows && across > 1; i++) {
    const PackedMatrix& weight = *products[i].weight;
    expect_next(reinterpret_cast<const float*>(weight.data), weight.panels() * weight.panel_bytes() / 4, 1);
  }
}

LONGSPAN_KERNEL(packedLinear) {
  const Index m = args.size("m"), n = args.size("n"), k = args.size("k");
  const PackedMatrix weight(args, "weight", n, k);
  const PackedProduct product{&weight, args.optional_floats("bias", {n}), args.floats("out", {m, n})};
  multiply_packed(m, args.floats("x", {m, k}), &product, 1);
}

}  // namespace longspan
