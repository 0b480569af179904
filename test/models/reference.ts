/**
 * Llama, Qwen2 and BERT in float64, from their equations and on Hugging Face's tensor names. Nothing here uses the
 * library. `tensors` maps a name to `{ shape, values }`, and activations are arrays of rows.
 */
const range = (length) => Array.from({ length }, (_, i) => i);
const sum = (values) => values.reduce((a, b) => a + b, 0);
const combine = (a, b, f) => a.map((row, i) => row.map((value, j) => f(value, b[i][j])));
const add = (a, b) => combine(a, b, (x, y) => x + y);
const each = (rows, f) => rows.map((row) => row.map((value) => f(value)));

function rowOf({ shape: [, width], values }, index) {
  return [...values.subarray(index * width, (index + 1) * width)];
}

function affine(rows, { shape: [outputs, inputs], values }, bias) {
  return rows.map((row) =>
    range(outputs).map((output) => {
      let total = bias?.values[output] ?? 0;
      for (let i = 0; i < inputs; i++) total += row[i] * values[output * inputs + i];
      return total;
    }),
  );
}

const denseOf = (tensors) => (rows, name) => affine(rows, tensors[`${name}.weight`], tensors[`${name}.bias`]);

export function softmax(scores) {
  const weights = scores.map((score) => Math.exp(score - Math.max(...scores)));
  return weights.map((weight) => weight / sum(weights));
}

/** x Φ(x), by the series of Φ whose terms all have one sign. */
function gelu(x) {
  if (Math.abs(x) > 9) return Math.max(0, x);
  let series = 0;
  for (let n = 0, term = x; n < 300; n++, term *= (x * x) / (2 * n + 1)) series += term;
  return x * (0.5 + (series * Math.exp((-x * x) / 2)) / Math.sqrt(2 * Math.PI));
}

function attention(q, k, v, width, causal) {
  const heads = q[0].length / width;
  const group = q[0].length / k[0].length;
  return q.map((query, i) =>
    range(heads).flatMap((head) => {
      const shared = Math.floor(head / group) * width;
      const scores = range(causal ? i + 1 : q.length).map(
        (j) => sum(range(width).map((d) => query[head * width + d] * k[j][shared + d])) / Math.sqrt(width),
      );
      const weights = softmax(scores);
      return range(width).map((d) => sum(weights.map((weight, j) => weight * v[j][shared + d])));
    }),
  );
}

function inverseFrequency(config, pair, width) {
  const rope = { rope_theta: config.rope_theta ?? 10000, ...(config.rope_parameters ?? config.rope_scaling) };
  const frequency = 1 / rope.rope_theta ** ((2 * pair) / width);
  if ((rope.rope_type ?? rope.type) === 'linear') return frequency / rope.factor;
  if (rope.rope_type !== 'llama3') return frequency;
  const { factor, low_freq_factor: low, high_freq_factor: high, original_max_position_embeddings: length } = rope;
  const wavelength = (2 * Math.PI) / frequency;
  if (wavelength < length / high) return frequency;
  if (wavelength > length / low) return frequency / factor;
  const smooth = (length / wavelength - low) / (high - low);
  return ((1 - smooth) * frequency) / factor + smooth * frequency;
}

/** [length][vocabulary] */
export function llamaLogits(config, tensors, ids) {
  const dense = denseOf(tensors);
  const width = config.head_dim ?? config.hidden_size / config.num_attention_heads;
  const half = width / 2;
  const norm = (rows, name) =>
    rows.map((row) => {
      const size = Math.sqrt(sum(row.map((x) => x * x)) / row.length + config.rms_norm_eps);
      return row.map((x, i) => (x / size) * tensors[`${name}.weight`].values[i]);
    });
  const turn = (rows) =>
    rows.map((row, position) =>
      row.map((x, i) => {
        const angle = position * inverseFrequency(config, i % half, width);
        return x * Math.cos(angle) + (i % width < half ? -row[i + half] : row[i - half]) * Math.sin(angle);
      }),
    );
  const table = tensors['model.embed_tokens.weight'] ?? tensors['lm_head.weight'];
  let x = ids.map((id) => rowOf(table, id));
  for (const layer of range(config.num_hidden_layers)) {
    const at = `model.layers.${layer}`;
    const a = norm(x, `${at}.input_layernorm`);
    const [q, k, v] = ['q', 'k', 'v'].map((part) => dense(a, `${at}.self_attn.${part}_proj`));
    x = add(x, dense(attention(turn(q), turn(k), v, width, true), `${at}.self_attn.o_proj`));
    const b = norm(x, `${at}.post_attention_layernorm`);
    const [gate, up] = ['gate', 'up'].map((part) => dense(b, `${at}.mlp.${part}_proj`));
    const gated = combine(gate, up, (g, u) => (g / (1 + Math.exp(-g))) * u);
    x = add(x, dense(gated, `${at}.mlp.down_proj`));
  }
  return affine(norm(x, 'model.norm'), config.tie_word_embeddings ? table : tensors['lm_head.weight']);
}

/** The last states, and functions for the two heads. Every token is in segment 0. */
export function bertOutputs(config, tensors, ids) {
  const dense = denseOf(tensors);
  const root = 'embeddings.word_embeddings.weight' in tensors ? '' : 'bert.';
  const norm = (rows, name) =>
    rows.map((row) => {
      const mean = sum(row) / row.length;
      const deviation = Math.sqrt(sum(row.map((x) => (x - mean) ** 2)) / row.length + config.layer_norm_eps);
      const [gain, bias] = [tensors[`${name}.weight`].values, tensors[`${name}.bias`].values];
      return row.map((x, i) => ((x - mean) / deviation) * gain[i] + bias[i]);
    });
  const table = (name) => tensors[`${root}embeddings.${name}_embeddings.weight`];
  const embed = (name, indexOf) => ids.map((id, i) => rowOf(table(name), indexOf(id, i)));
  const parts = [embed('word', (id) => id), embed('position', (_, i) => i), embed('token_type', () => 0)];
  let x = norm(parts.reduce(add), `${root}embeddings.LayerNorm`);
  for (const layer of range(config.num_hidden_layers)) {
    const at = `${root}encoder.layer.${layer}`;
    const [q, k, v] = ['query', 'key', 'value'].map((part) => dense(x, `${at}.attention.self.${part}`));
    const mixed = attention(q, k, v, config.hidden_size / config.num_attention_heads, false);
    x = norm(add(x, dense(mixed, `${at}.attention.output.dense`)), `${at}.attention.output.LayerNorm`);
    const wide = each(dense(x, `${at}.intermediate.dense`), gelu);
    x = norm(add(x, dense(wide, `${at}.output.dense`)), `${at}.output.LayerNorm`);
  }
  return {
    hidden: x,
    tokenLogits() {
      const at = 'cls.predictions';
      const transformed = norm(each(dense(x, `${at}.transform.dense`), gelu), `${at}.transform.LayerNorm`);
      return affine(transformed, tensors[`${at}.decoder.weight`] ?? table('word'), tensors[`${at}.bias`]);
    },
    classLogits: () => dense(each(dense([x[0]], 'bert.pooler.dense'), Math.tanh), 'classifier')[0],
  };
}
