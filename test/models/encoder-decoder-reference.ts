/** The encoder-decoder in plain float64, for one pair: pre-norm, ReLU, learned or axial positions, untied output. */

const dot = (a, b) => a.reduce((sum, value, i) => sum + value * b[i], 0);
const plus = (a, b) => a.map((row, i) => row.map((value, j) => value + b[i][j]));

export function referenceLogits(model, source, input) {
  const { heads, keyHeads, headDim, reversible, axialPeriod } = model.config;
  const weights = Object.fromEntries([...model.weights].map(([name, variable]) => [name, variable.arraySync()]));
  const linear = (name, x) =>
    x.map((row) => weights[`${name}.weight`].map((line, i) => dot(line, row) + (weights[`${name}.bias`]?.[i] ?? 0)));
  const norm = (name, x) =>
    x.map((row) => {
      const centred = row.map((value) => value - row.reduce((a, b) => a + b) / row.length);
      const deviation = Math.sqrt(dot(centred, centred) / row.length + 1e-5);
      return centred.map((value, i) => (value / deviation) * weights[`${name}.weight`][i] + weights[`${name}.bias`][i]);
    });

  function attention(name, x, from, causal) {
    const [q, k, v] = [linear(`${name}.query`, x), linear(`${name}.key`, from), linear(`${name}.value`, from)];
    const part = (row, head) => row.slice(head * headDim, (head + 1) * headDim);
    const mixed = q.map((query, i) =>
      [...Array(heads).keys()].flatMap((head) => {
        const [keys, values] = [k, v].map((all) =>
          all.slice(0, causal ? i + 1 : undefined).map((row) => part(row, Math.floor((head * keyHeads) / heads))),
        );
        const shares = keys.map((key) => Math.exp(dot(part(query, head), key) / Math.sqrt(headDim)));
        const total = shares.reduce((a, b) => a + b);
        return values[0].map(
          (_, channel) =>
            dot(
              shares,
              values.map((value) => value[channel]),
            ) / total,
        );
      }),
    );
    return linear(`${name}.output`, mixed);
  }

  function stack(prefix, ids, states?) {
    const place = (i) =>
      axialPeriod
        ? [
            ...weights[`${prefix}positions.coarse`][Math.floor(i / axialPeriod)],
            ...weights[`${prefix}positions.fine`][i % axialPeriod],
          ]
        : weights[`${prefix}positions`][i];
    const branches = {
      attention: (name, x) => attention(name, x, x, Boolean(states)),
      ...(states && { crossAttention: (name, x) => attention(name, x, states, false) }),
      ffn: (name, x) =>
        linear(
          `${name}.down`,
          linear(`${name}.up`, x).map((row) => row.map((value) => Math.max(0, value))),
        ),
    };
    let b = plus(
      ids.map((id) => weights.tokens[id]),
      ids.map((_, i) => place(i)),
    );
    let a = b;
    for (let layer = 0; weights[`${prefix}blocks.${layer}.ffnNorm.weight`]; layer++) {
      for (const [part, branch] of Object.entries(branches)) {
        const name = `${prefix}blocks.${layer}.${part}`;
        const sum = plus(a, branch(name, norm(`${name}Norm`, b)));
        [a, b] = [reversible ? b : sum, sum];
      }
    }
    return norm(
      `${prefix}finalNorm`,
      plus(a, b).map((row) => row.map((value) => value / 2)),
    );
  }

  return linear('output', stack('decoder.', input, stack('', source))).flat();
}
