/**
 * Each kind of folder that longspan saves: how its sample in test/fixtures/format-1 was trained, and what is asked of it.
 * The data is generated here, so that no change to the library's own generators can change it.
 */
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  BERT,
  BERT4Rec,
  BERTClassifier,
  CausalLM,
  EncoderDecoder,
  HSTU,
  Interactions,
  ItemFeatures,
  LISARecommender,
  loadModel,
  PairCounts,
  SADA,
  SASRec,
  Tokenizer,
} from '../../src';

export const samples = join(__dirname, '..', 'fixtures', 'format-1');

const tiny = { dim: 4, ffnDim: 8, layers: 1, heads: 1, maxLength: 8, dropout: 0, seed: 1 };
const recipe = { epochs: 150, learningRate: 0.02, warmupSteps: 0, progress: false };
const steady = { schedule: 'constant', batchSize: 8 };
const range = (length) => [...Array(length).keys()];

const ids = ['007', 'b', '__proto__', 'é', 'e', 'f', 'g', 'h'];
const log = () =>
  Interactions.fromSequences(
    range(16).map((user) => range(6).map((i) => ids[(user + i) % ids.length])),
    { titles: { b: 'The second' } },
  );
const text = 'abcab cba '.repeat(12);
const labelled = range(20).map((i) => ({ text: (i % 2 ? 'ab' : 'c ').repeat(1 + (i % 3)), label: i % 2 ? 'y' : 'n' }));
const tokenizer = (special) => Tokenizer.characters(text, { special });
const sequences = range(8).map((start) => ({
  tokens: Int32Array.from(range(9), (i) => (start + i * i) % 5),
  scored: new Uint8Array(9).fill(1),
}));

/** Calls `use` with what `opening` gives, and then disposes that. */
async function using(opening, use) {
  const holder = await opening;
  try {
    return await use(holder);
  } finally {
    holder.dispose();
  }
}

const trained = (model, data, save) =>
  using(model, async () => {
    await model.fit(data, recipe);
    await save(model);
  });

const recommender = (Kind) => ({
  write: (folder) => trained(new Kind({ ...tiny, items: log().items }), log(), (model) => model.save(folder)),
  predict: (folder) => using(loadModel(folder), (model) => model.recommendBatch([['007', '__proto__'], []], { k: 4 })),
});

const events = (user) =>
  range(6).map((i) => ({ item: ids[(user + i) % ids.length], time: 1e9 + 7 ** i, event: 'ab'[i % 2] }));
const timedLog = () =>
  Interactions.fromRows(range(16).flatMap((user) => events(user).map((event) => ({ user, ...event }))));
const timedLists = (folder) =>
  using(loadModel(folder), (model) =>
    model.recommendBatch([events(1).slice(0, 3), ['007']], { k: 4, time: 1e9 + 400 }),
  );

const withBase = (use) => using(loadModel(join(samples, 'CausalLM')), use);

/** `write` trains and saves a sample. `predict` opens one and gives plain JSON; it may change the folder. */
export const kinds = {
  SASRec: recommender(SASRec),
  BERT4Rec: recommender(BERT4Rec),
  HSTU: {
    write: (folder) =>
      trained(
        new HSTU({ ...tiny, items: timedLog().items, attention: { type: 'hstu', distances: 3 } }),
        timedLog(),
        (model) => model.save(folder),
      ),
    predict: timedLists,
  },
  blended: {
    write: (folder) => {
      const rows = [...ids, 'new'].map((item, i) => ({
        item,
        tags: [`t${i % 2}`],
        price: i % 3,
        vector: [i / 4, 0.5],
      }));
      const signals = { time: true, eventTypes: ['a', 'b'], features: ItemFeatures.fromRows(rows) };
      return using(new SASRec({ ...tiny, items: timedLog().items, ...signals }), async (model) => {
        await model.fit(timedLog(), { ...recipe, blend: true });
        await model.save(folder);
      });
    },
    predict: timedLists,
  },
  trends: {
    write: async (folder) => (await new PairCounts({ items: log().items }).fit(log(), { trend: 2 })).save(folder),
    predict: async (folder) => (await PairCounts.load(folder)).recommend(['007'], { k: 4 }),
  },
  PairCounts: {
    write: async (folder) => (await new PairCounts({ items: log().items }).fit(log())).save(folder),
    predict: async (folder) => (await PairCounts.load(folder)).recommendBatch([['007', '__proto__']], { k: 2 }),
  },
  CausalLM: {
    write: (folder) =>
      trained(new CausalLM({ ...tiny, tokenizer: tokenizer('causal') }), text, (model) => model.save(folder)),
    predict: (folder) =>
      using(loadModel(folder), async (model) => ({
        logits: await using(model.logits('abc'), (logits) => logits.array()),
        text: (await model.generate('ab', { maxTokens: 4 })).text,
      })),
  },
  BERT: {
    write: (folder) =>
      trained(new BERT({ ...tiny, tokenizer: tokenizer('masked') }), text, (model) => model.save(folder)),
    predict: (folder) => using(loadModel(folder), (model) => model.fillMask('ab[MASK]a', { k: 3 })),
  },
  BERTClassifier: {
    write: (folder) =>
      trained(new BERTClassifier({ ...tiny, tokenizer: tokenizer('masked'), labels: ['n', 'y'] }), labelled, (model) =>
        model.save(folder),
      ),
    predict: (folder) => using(loadModel(folder), (model) => model.classifyBatch(['abab', 'c ', 'ac'])),
  },
  windowed: {
    write: (folder) =>
      trained(
        new CausalLM({
          ...tiny,
          tokenizer: tokenizer('causal'),
          layers: 2,
          slidingWindow: { size: 2, layers: [0], rotaryBase: 5 },
          rotaryScaling: { type: 'yarn', factor: 2, originalLength: 4 },
          attentionScale: 0.4,
          queryKeyNorm: true,
          branchOutputNorm: true,
          activation: 'geglu',
        }),
        text,
        (model) => model.save(folder),
      ),
    predict: (folder) => using(loadModel(folder), (model) => using(model.logits('abcab'), (logits) => logits.array())),
  },
  quantized: {
    write: (folder) =>
      trained(
        new CausalLM({ ...tiny, dim: 32, ffnDim: 1, headDim: 2, tokenizer: tokenizer('causal') }),
        text,
        (model) => using(model.withQuantization(4), (rounded) => rounded.save(folder)),
      ),
    // In float32, since only some backends round the activations.
    predict: (folder) =>
      using(loadModel(folder, { quantize: 'none' }), (model) => using(model.logits('abc'), (logits) => logits.array())),
  },
  reranker: {
    write: (folder) => {
      const head = { labels: ['score'], score: 'sigmoid', pooling: 'first-relu', segments: true };
      const embedding = { pooling: 'first', normalize: true, prompts: { query: 'c' }, defaultPrompt: 'query' };
      const model = new BERTClassifier({ ...tiny, tokenizer: tokenizer('masked'), ...head, embedding });
      return using(model, () => model.save(folder));
    },
    predict: (folder) =>
      using(loadModel(folder), async (model) => ({
        // An untrained head scores everything near a half.
        scores: (
          await model.score([
            ['ab', 'c'],
            ['c', 'ab'],
          ])
        ).map((score) => 100 * score),
        vector: [...(await model.embed('ab'))],
      })),
  },
  EncoderDecoder: {
    write: (folder) =>
      trained(
        new EncoderDecoder({ ...tiny, tokenizer: tokenizer('causal'), positions: 'axial', reversible: true }),
        ['ab', 'ba', 'c', 'abc'].map((source) => ({ source, target: [...source].reverse().join('') })),
        (model) => model.save(folder),
      ),
    predict: (folder) =>
      using(loadModel(folder), async (model) => ({
        logits: await using(model.logits('abcab', 'cba'), (logits) => logits.array()),
        text: (await model.generate('ab')).text,
      })),
  },
  LISA: {
    write: (folder) =>
      trained(
        new SASRec({ ...tiny, items: log().items, attention: { type: 'lisa', books: 3, codewords: 5 } }),
        log(),
        (model) =>
          using(LISARecommender.from(model), async (served) => {
            await served.save(folder);
            writeFileSync(join(folder, 'user.state'), await served.observe(served.start(), ['007', 'b']));
          }),
      ),
    predict: (folder) =>
      using(LISARecommender.load(folder), async (served) => {
        const state = readFileSync(join(folder, 'user.state'));
        const lists = [
          await served.recommend(['é', 'e']),
          await served.recommendFor(state),
          await served.recommendFor(await served.observe(state, ['__proto__'])),
        ];
        // Items with the same codes tie, so their order says nothing.
        return lists.map((list) => list.toSorted((a, b) => (a.id < b.id ? -1 : 1)));
      }),
  },
  SADA: {
    write: (folder) =>
      withBase((base) =>
        trained(new SADA(base, { window: 4, stride: 2, queries: 2, headDim: 2, seed: 1 }), text, (sada) =>
          sada.save(folder),
        ),
      ),
    predict: (folder) =>
      withBase((base) => using(SADA.load(folder, base), async (sada) => (await sada.evaluate('abcab cba abc')).loss)),
  },
  LoRA: {
    write: (out) =>
      withBase((base) => {
        base.lineage.source = undefined; // a sample names no path
        const adapted = base.withLoRA({ rank: 2, alpha: 3, targets: ['query', 'value', 'down'] });
        return using(adapted, (model) => model.fit(sequences, { ...recipe, ...steady, epochs: 3, out }));
      }),
    predict: (folder) =>
      using(loadModel(folder, { base: join(samples, 'CausalLM') }), async (model) => ({
        logits: await using(model.logits('abc'), (logits) => logits.array()),
        losses: (await model.fit(sequences, { resume: folder, epochs: 5, progress: false })).epochs.map(
          ({ loss }) => loss,
        ),
      })),
  },
  // One batch holds all the data and nothing is dropped out, so what follows depends on the saved state alone.
  run: {
    write: (out) =>
      using(new CausalLM({ ...tiny, vocabularySize: 5, attentionBias: false, ffnBias: false, norm: 'rms' }), (model) =>
        model.fit(sequences, { ...recipe, epochs: 3, schedule: 'constant', validation: 0.25, out }),
      ),
    predict: (folder) =>
      using(loadModel(folder), async (model) => {
        const { epochs } = await model.fit(sequences, { resume: folder, epochs: 6, progress: false });
        return epochs.map(({ step, loss, validation }) => ({ step, loss, validation: validation?.loss }));
      }),
  },
};
