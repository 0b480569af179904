/** Treeformer in float64, written from its equations. Gradients come from differences of the smooth surrogate. */
const sum = (values) => values.reduce((a, b) => a + b, 0);
const dot = (a, b) => sum(a.map((value, i) => value * b[i]));
const range = (length) => Array.from({ length }, (_, i) => i);
const row = (flat, i, width) => [...flat.slice(i * width, (i + 1) * width)];

function softmax(scores) {
  const powers = scores.map((score) => Math.exp(score - Math.max(...scores)));
  const total = sum(powers);
  return powers.map((power) => power / total);
}

/** Every leaf's score. Decisions have the values of those at `fixed`, and the slopes of the surrogate at `f`. */
function leafScores(branching, f, fixed) {
  let [scores, split] = [[0], 0];
  for (const branches of branching) {
    scores = scores.flatMap((score) => {
      const start = split;
      split += branches === 2 ? 1 : branches;
      const [now, then] = [f.slice(start, split), fixed.slice(start, split)];
      if (branches === 2) {
        const sign = (then[0] >= 0 ? 1 : -1) + (Math.abs(then[0]) <= 1 ? now[0] - then[0] : 0);
        return [score - sign, score + sign];
      }
      const [best, soft, base] = [then.indexOf(Math.max(...then)), softmax(now), softmax(then)];
      return range(branches).map((c) => score + (c === best ? 1 : -1) + 2 * (soft[c] - base[c]));
    });
  }
  return scores;
}

/** [batch][heads][length] of { leaf, member }, or undefined for padding. `member` is one-hot when inputs = fixed. */
function routes(name, heads, inputs, fixed, { branching, keyHeads, dim, real }) {
  const splits = fixed.bias.length / keyHeads;
  return real.map((mask, b) =>
    range(heads).map((h) =>
      mask.map((isReal, i) => {
        if (!isReal) return undefined;
        const first = Math.floor((h * keyHeads) / heads) * splits;
        const at = (b * heads + h) * mask.length + i;
        const [f, f0] = [inputs, fixed].map((from) =>
          range(splits).map(
            (s) => dot(row(from[name], at, dim), row(from.weight, first + s, dim)) + from.bias[first + s],
          ),
        );
        const hard = leafScores(branching, f0, f0);
        const [leaf, soft, base] = [
          hard.indexOf(Math.max(...hard)),
          softmax(leafScores(branching, f, f0)),
          softmax(hard),
        ];
        return { leaf, member: soft.map((p, l) => (l === leaf ? 1 : 0) + (p - base[l])) };
      }),
    ),
  );
}

function fine(query, keys, { dim }) {
  const score = (q, k) => dot(q, k) / Math.sqrt(dim);
  const own = keys.filter(({ leaf }) => leaf === query.leaf);
  if (own.length === 0) return new Array(dim).fill(0);
  const cap = Math.log(sum(own.map((key) => Math.exp(score(query.fixed, key.fixed)))));
  const weights = keys.map(
    (key) =>
      dot(query.member, key.member) *
      Math.exp(key.leaf === query.leaf ? score(query.x, key.x) : Math.min(score(query.fixed, key.fixed), cap)),
  );
  return range(dim).map((d) => sum(keys.map((key, j) => weights[j] * key.v[d])) / sum(weights));
}

function coarse(query, keys, { dim, branching }, alpha) {
  const out = new Array(dim).fill(0);
  for (let level = 0; level <= branching.length; level++) {
    const under = branching.slice(level).reduce((a, b) => a * b, 1);
    for (let node = 0; node < query.member.length / under; node++) {
      if (!keys.some(({ leaf }) => Math.floor(leaf / under) === node)) continue;
      const [share, ...shares] = [query, ...keys].map(({ member }) => sum(row(member, node, under)));
      for (const [j, { v }] of keys.entries())
        for (let d = 0; d < dim; d++) out[d] += (alpha[level] * share * shares[j] * v[d]) / sum(shares);
    }
  }
  return out;
}

/** Coarse if the inputs have `alpha`, else fine. */
export function treeformerReference(inputs, fixed, setting) {
  const { heads, keyHeads, dim, real, causal, branching } = setting;
  const [queries, keys] = [routes('q', heads, inputs, fixed, setting), routes('k', keyHeads, inputs, fixed, setting)];
  return real.flatMap(({ length }, b) =>
    range(heads).flatMap((h) => {
      const keyHead = Math.floor((h * keyHeads) / heads);
      const token = (name, routed, at) =>
        routed && {
          ...routed,
          x: row(inputs[name], at, dim),
          fixed: row(fixed[name], at, dim),
          v: row(inputs.v, at, dim),
        };
      const all = keys[b][keyHead].map((routed, j) => token('k', routed, (b * keyHeads + keyHead) * length + j));
      return queries[b][h].flatMap((routed, i) => {
        const query = token('q', routed, (b * heads + h) * length + i);
        if (!query) return new Array(dim).fill(0);
        const seen = all.slice(0, causal ? i + 1 : length).filter(Boolean);
        return inputs.alpha
          ? coarse(query, seen, setting, row(inputs.alpha, h, branching.length + 1))
          : fine(query, seen, setting);
      });
    }),
  );
}
