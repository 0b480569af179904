// SADA's gated memory scan and its low-rank update with one memory for each example.
#include "core/args.h"
#include "core/gemm.h"
#include "core/threads.h"
#include "core/vector_math.h"

namespace longspan {
namespace {

// Channels are independent, so each task takes a strip of one sequence through all its steps.
struct Scan {
  static constexpr Index kStrip = 256;

  explicit Scan(const Args& args)
      : batch(args.size("batch")),
        steps(args.size("steps")),
        width(args.size("width")),
        logits(args.floats("logits", {batch, steps, width})),
        initial(args.floats("initial", {batch, width})),
        states(args.floats("states", {batch, steps, width})),
        counts(args.ints("counts", {batch})),
        power(1 / args.real("tau")) {}

  // Through the logarithm, since a sigmoid underflows long before its root does.
  Vec gate(Vec logit) const { return exp(splat(-power) * softplus(splat(0) - logit)); }

  // Calls strip(sequence, first channel, channels).
  template <class Strip>
  void each_strip(Strip strip) const {
    const Index strips = ceil_div(width, kStrip);
    parallel_rows(batch * strips, 8 * steps * std::min(width, Index{kStrip}), [&](Index task) {
      const Index start = task % strips * kStrip;
      strip(task / strips, start, std::min(width - start, Index{kStrip}));
    });
  }

  const Index batch, steps, width;
  const float *logits, *initial;
  float* states;
  const std::int32_t* counts;
  const float power;
};

struct LowRank {
  static constexpr Index kRows = 96;

  explicit LowRank(const Args& args)
      : batch(args.size("batch")),
        length(args.size("length")),
        width(args.size("width")),
        rank(args.size("rank")),
        outputs(args.size("outputs")),
        x(args.floats("x", {batch, length, width})),
        memory(args.floats("memory", {batch, rank, width})),
        up(args.floats("up", {rank, outputs})),
        alpha(args.real("alpha")) {}

  // Calls tile(example, first row, rows, coefficients), with coefficients [rows, rank] = alpha x memory^T in cache.
  template <class Tile>
  void each_tile(Tile tile) const {
    const Index tiles = ceil_div(length, kRows), most = std::min(length, Index{kRows});
    parallel_ranges(batch * tiles, most * rank * (width + outputs) / 8, [&](Index begin, Index end) {
      const Scratch turned(width * rank), coefficients(most * rank);
      for (Index task = begin; task < end; task++) {
        const Index example = task / tiles, start = task % tiles * kRows;
        const Index row = example * length + start, rows = std::min(most, length - start);
        if (task == begin || start == 0) transpose(rank, width, {memory + example * rank * width, width}, turned, rank);
        multiply(rows, rank, width, {x + row * width, width}, {turned, rank}, coefficients, rank);
        set_scaled(coefficients, coefficients, alpha, rows * rank);
        tile(example, row, rows, static_cast<const float*>(coefficients));
      }
    });
  }

  const Index batch, length, width, rank, outputs;
  const float *x, *memory, *up;
  const float alpha;
};

}  // namespace

LONGSPAN_KERNEL(gatedScan) {
  const Scan p(args);
  const float* updates = args.floats("updates", {p.batch, p.steps, p.width});
  p.each_strip([&](Index sequence, Index start, Index n) {
    const float* before = p.initial + sequence * p.width + start;
    for (Index step = 0; step < p.steps; step++) {
      const Index at = (sequence * p.steps + step) * p.width + start;
      if (step < p.counts[sequence]) {
        along(n, [&](Index j, int lanes) {
          const Vec gate = p.gate(load(p.logits + at + j, lanes));
          store(p.states + at + j, fma(gate, load(before + j, lanes), load(updates + at + j, lanes)), lanes);
        });
      } else {
        copy(p.states + at, before, n);
      }
      before = p.states + at;
    }
  });
}

// The same recurrence backwards. A gate's slope in its logit z is gate * sigmoid(-z) / tau.
LONGSPAN_KERNEL(gatedScanGrad) {
  const Scan p(args);
  const float* d_out = args.floats("dOut", {p.batch, p.steps, p.width});
  float* d_updates = args.floats("dUpdates", {p.batch, p.steps, p.width});
  float* d_logits = args.floats("dLogits", {p.batch, p.steps, p.width});
  float* d_initial = args.floats("dInitial", {p.batch, p.width});
  p.each_strip([&](Index sequence, Index start, Index n) {
    float* carried = d_initial + sequence * p.width + start;
    fill(carried, n);
    for (Index step = p.steps - 1; step >= 0; step--) {
      const Index at = (sequence * p.steps + step) * p.width + start;
      if (step >= p.counts[sequence]) {
        add_scaled(carried, d_out + at, 1, n);
        fill(d_updates + at, n), fill(d_logits + at, n);
        continue;
      }
      const float* before = step > 0 ? p.states + at - p.width : p.initial + sequence * p.width + start;
      along(n, [&](Index j, int lanes) {
        const Vec logit = load(p.logits + at + j, lanes);
        const Vec d_state = load(carried + j, lanes) + load(d_out + at + j, lanes), d_before = d_state * p.gate(logit);
        store(d_updates + at + j, d_state, lanes);
        store(d_logits + at + j, d_before * load(before + j, lanes) * sigmoid(splat(0) - logit) * splat(p.power), lanes);
        store(carried + j, d_before, lanes);
      });
    }
  });
}

LONGSPAN_KERNEL(lowRankUpdate) {
  const LowRank p(args);
  const Index n = p.outputs;
  const float* base = args.floats("base", {p.batch, p.length, n});
  float* out = args.floats("out", {p.batch, p.length, n});
  p.each_tile([&](Index, Index row, Index rows, const float* coefficients) {
    multiply(rows, n, p.rank, {coefficients, p.rank}, {p.up, n}, out + row * n, n, {base + row * n, n});
  });
}

// With s = alpha dOut up^T:  dx = s memory,  dMemory = s^T x,  dUp = coefficients^T dOut.
LONGSPAN_KERNEL(lowRankUpdateGrad) {
  const LowRank p(args);
  const Index rank = p.rank, width = p.width, all = count({p.batch, p.length});
  const float* d_out = args.floats("dOut", {all, p.outputs});
  float *dx = args.floats("dx", {all, width}), *d_memory = args.floats("dMemory", {p.batch, rank, width});
  float* d_up = args.floats("dUp", {rank, p.outputs});
  const Scratch d_scores(count({all, rank})), kept(all * rank);
  gemm(all, rank, p.outputs, {d_out, p.outputs}, Matrix{p.up, p.outputs}.transposed(), nullptr, d_scores);
  p.each_tile([&](Index example, Index row, Index rows, const float* coefficients) {
    float* s = d_scores + row * rank;
    set_scaled(s, s, p.alpha, rows * rank);
    multiply(rows, width, rank, {s, rank}, {p.memory + example * rank * width, width}, dx + row * width, width);
    copy(kept + row * rank, coefficients, rows * rank);
  });
  parallel_rows(p.batch, p.length * rank * width / 8, [&](Index example) {
    const Index row = example * p.length;
    multiply(rank, width, p.length, Matrix{d_scores + row * rank, rank}.transposed(), {p.x + row * width, width},
             d_memory + example * rank * width, width);
  });
  gemm(rank, p.outputs, all, Matrix{kept, rank}.transposed(), {d_out, p.outputs}, nullptr, d_up);
}

}  // namespace longspan
