// Trains, evaluates and generates with batches of 6 over however many ranks there are, and writes RESULTS-RANK.json.
const { writeFileSync } = require('node:fs');
const tf = require('@tensorflow/tfjs');
const longspan = require('../../dist');

const { BERT, BERT4Rec, BERTClassifier, CausalLM, EncoderDecoder, SADA, SASRec } = longspan;
const { rank, ranks } = longspan.rankInfo();
const tiny = { dim: 8, layers: 1, heads: 2, maxLength: 12, dropout: 0 };
const recipe = { batchSize: 6 / ranks, epochs: 2, warmupSteps: 0, keepBest: false };
const tokens = (length, seed) => Array.from({ length }, (_, i) => 1 + ((i * i + seed * (i + 3)) % 9));

// With 13 examples the last batch has one, so some ranks have nothing to do. Lengths differ, and so do ranks' tokens.
const list = (make) => Array.from({ length: 13 }, (_, i) => make(i));
const rows = list((user) => tokens(5 + 2 * user, user).map((item) => ({ user, item: item + 3 * user }))).flat();
const log = longspan.Interactions.fromRows(rows);
const recommender = (Kind, options, more) => [new Kind({ ...tiny, items: log.items, ...more }), log, options];
const language = (more) => new CausalLM({ ...tiny, vocabularySize: 10, ...more });
const vocabulary = { ...tiny, vocabularySize: 11 };

const cases = {
  'random crops': () => recommender(SASRec, { crop: 'random' }),
  'a larger epsilon': () => recommender(SASRec, { epsilon: 1e-5 }),
  'accumulated batches': () => recommender(SASRec, { accumulate: 2 }),
  'masked items': () => recommender(BERT4Rec, {}),
  'shared negatives': () => recommender(SASRec, { loss: 'sampled-softmax', negatives: 5 }),
  'unseen negatives': () => recommender(SASRec, { loss: 'binary' }),
  'sparse updates': () => recommender(BERT4Rec, { loss: 'gbce', negatives: 2, sparseUpdates: true, accumulate: 2 }),
  'random hashes': () => recommender(SASRec, { maxSteps: 3 }, { attention: 'reformer' }),
  'text windows': () => [language(), tokens(190, 1), { validation: 0.2 }],
  'masked tokens': () => [new BERT({ ...vocabulary, maskToken: 10 }), tokens(190, 2), { validation: 0.2 }],
  'dropped tokens': () => [
    new BERTClassifier({ ...vocabulary, labels: ['even', 'odd'] }),
    list((i) => ({ text: tokens(3 + (i % 8), i), label: i % 2 ? 'odd' : 'even' })),
    { tokenDropout: 0.3, validation: 0.2 },
  ],
  pairs: () => [
    new EncoderDecoder({ ...vocabulary, endToken: 10 }),
    list((i) => ({ source: tokens(2 + (i % 7), i), target: tokens(1 + (i % 3), i) })),
    { maxSteps: 3 },
  ],
  adapters: () => [new SADA(language(), { window: 4, stride: 2, chunkSize: 2 }), tokens(80, 3), { maxSteps: 2 }],
};

async function trained([model, data, options]) {
  const { epochs } = await model.fit(data, { ...recipe, ...options });
  // Without rotary positions a key's bias changes no output. Its gradient is rounding error, which Adam scales up.
  const isRotary = (name) => model.config.positions === 'rotary' && !name.includes('cross');
  const isIdle = (name) => name.endsWith('key.bias') && !isRotary(name) && !options.epsilon;
  return {
    weights: [...model.weights].flatMap(([name, variable]) => (isIdle(name) ? [] : [...variable.dataSync()])),
    losses: epochs.map(({ loss }) => loss),
    metrics: [epochs.at(-1).validation ?? {}, await model.evaluate(data)],
  };
}

async function star() {
  const model = language({ maxLength: 64, layers: 2 });
  for (const variable of model.weights.values()) if (variable.rank === 2) variable.assign(tf.mul(variable, 30));
  const generate = async (prompt, context, options) => {
    // With `hosts`, one process runs the two phases too, and counts the same pairs.
    const settings = { maxTokens: 8, context: { type: 'star', queryLength: 3, hosts: 99, ...context }, ...options };
    const { ids, density } = await model.generate(prompt, settings);
    return { ids, density };
  };
  const forward = model.network.body.forward.bind(model.network.body);
  const lengths = [];
  model.network.body.forward = (sequences, options) => {
    if (options.cache) lengths.push(sequences[0].length);
    return forward(sequences, options);
  };
  await generate(tokens(27, 1), {});
  const blocksRead = lengths.reduce((a, b) => a + b);
  const stopper = new AbortController();
  const settings = { maxTokens: 8, context: 'star', signal: stopper.signal };
  const stopped = [];
  for await (const piece of model.stream(tokens(9, 1), settings))
    if (stopped.push(piece.stopped ?? piece.id) === 2 && rank === ranks - 1) stopper.abort();
  return {
    blocksRead,
    stopped,
    greedy: await generate(tokens(40, 2), { blocks: 5 }),
    short: await generate(tokens(2, 3), {}),
    // Only rank 0's seed counts.
    sampled: await generate(tokens(40, 4), { blocks: 3 }, { temperature: 1, seed: rank }),
  };
}

const refusal = ([model, data], options) => model.fit(data, { ...recipe, ...options }).then(() => '', String);

async function main(results) {
  await longspan.useBackend('native');
  const found = { training: {} };
  for (const [name, make] of Object.entries(cases)) found.training[name] = await trained(make());
  found.dropout = await trained(recommender(SASRec, { loss: 'binary' }, { dropout: 0.3 }));
  found.star = await star();
  found.refusals = [
    await refusal(recommender(SASRec, {}, { seed: rank })),
    await refusal(recommender(SASRec), { learningRate: 0.01 * (1 + rank) }),
    await refusal([language(), tokens(50, rank)]),
  ];

  const [model] = recommender(SASRec);
  const tensors = tf.memory().numTensors;
  const stopper = new AbortController();
  const onStep = ({ step }) => step === 2 && rank === ranks - 1 && stopper.abort();
  const sparse = { loss: 'binary', sparseUpdates: true };
  const out = `${results}-run-${rank}`;
  const { steps, stopped } = await model.fit(log, { ...recipe, ...sparse, out, signal: stopper.signal, onStep });
  found.interrupted = { steps, stopped, leaked: tf.memory().numTensors - tensors };
  await model.save(`${results}-model-${rank}`);
  found.reloaded = (await longspan.loadModel(`${results}-model-0`)).kind;
  writeFileSync(`${results}-${rank}.json`, JSON.stringify(found));
}

main(process.argv[2]);
