/** Embeddings, pairs and rerankers. test/oracles holds them to sentence-transformers. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { BERTClassifier, loadModel, loadTokenizer, Tokenizer } from '../../src';
import { checkTensors, own, temporaryFolder } from '../api/support';
import { bertTensors, expectWithin, writeFolder } from './folders';
import { published } from './published';
import { bertOutputs } from './reference';

checkTensors();

const sizes = { hidden_size: 16, intermediate_size: 24, num_hidden_layers: 1, num_attention_heads: 4, vocab_size: 12 };
const bert = { ...published['bert-base-uncased'], ...sizes, max_position_embeddings: 12 };
const tokenizer = Tokenizer.characters('abcdefgh', { special: 'masked' });
const files = { 'tokenizer.json': tokenizer.toJSON().tokenizer };
const load = async (folder) => own(await loadModel(folder));
const statesOf = (text) => bertOutputs(bert, bertTensors(bert), tokenizer.encode(text)).hidden;
const mean = (rows) => rows[0].map((_, i) => rows.reduce((sum, row) => sum + row[i], 0) / rows.length);
const unit = (row) => row.map((value) => value / Math.hypot(...row));

async function reloaded(model) {
  const out = temporaryFolder();
  await model.save(out);
  return load(out);
}

function embedder(pooling, last = 'Normalize') {
  const modules = ['Transformer', 'Pooling', last].map((name, i) => ({
    path: i ? `${i}_${name}` : '',
    type: `sentence_transformers.models.${name}`,
  }));
  const folder = writeFolder(bert, bertTensors(bert), {
    files: {
      ...files,
      'modules.json': modules,
      'sentence_bert_config.json': { max_seq_length: 6 },
      'config_sentence_transformers.json': { prompts: { query: 'hh' }, default_prompt_name: null },
    },
  });
  mkdirSync(join(folder, '1_Pooling'));
  writeFileSync(join(folder, '1_Pooling', 'config.json'), JSON.stringify(pooling));
  return load(folder);
}

describe('embed', () => {
  it("follows the folder's pooling, length and prompts, also in a copy and once saved", async () => {
    const model = await embedder({ pooling_mode_cls_token: true, pooling_mode_mean_tokens: false });
    for (const one of [model, own(model.withAttention('dense')), await reloaded(model)]) {
      const [short, cut] = await one.embed(['ab', 'abcdefgh']);
      expectWithin([...short, ...cut], [unit(statesOf('ab')[0]), unit(statesOf('abcd')[0])]);
      expectWithin(await one.embed('ab', { prompt: 'query' }), unit(statesOf('hhab')[0]));
    }
    await expect(model.embed('a', { prompt: 'passage' })).rejects.toThrow(/no prompt named "passage". It has query/);
  });

  it('leaves a prompt out of the mean if the folder says so', async () => {
    const model = await embedder({ pooling_mode: 'mean', include_prompt: false });
    expectWithin(await model.embed('ab', { prefix: 'cd' }), unit(mean(statesOf('cdab').slice(3))));
  });

  it('refuses a module that it cannot apply, until told how to pool', async () => {
    const model = await embedder({ pooling_mode: 'mean' }, 'Dense');
    await expect(model.embed(['a'])).rejects.toThrow(/need a Dense module/);
    expectWithin(await model.embed('a', { pooling: 'last' }), statesOf('a')[2]);
  });

  it('takes the mean by default, keeps the order over batches, and lets timers run between them', async () => {
    const model = await load(writeFolder(bert, bertTensors(bert), { files }));
    const texts = Array.from({ length: 500 }, (_, i) => 'abcdefgh'.slice(i % 8));
    const controller = new AbortController();
    setImmediate(() => controller.abort());
    await expect(model.embed(texts, { signal: controller.signal })).rejects.toThrow(/aborted/);
    const vectors = await model.embed(texts);
    for (const i of [0, 301, 499]) expectWithin(vectors[i], mean(statesOf(texts[i])));
    expect([vectors.length, await model.embed([])]).toEqual([500, []]);
  });
});

describe('pairs', () => {
  const config = { ...bert, architectures: ['BertForSequenceClassification'], id2label: { 0: 'LABEL_0' } };
  const reranker = (own) => load(writeFolder({ ...config, ...own }, bertTensors(config), { files }));

  /** The reference knows one segment, so the second's embedding goes into the positions that it covers. */
  function logitOf(first, second) {
    const tensors = bertTensors(config);
    const [positions, segments] = ['position', 'token_type'].map(
      (name) => tensors[`bert.embeddings.${name}_embeddings.weight`],
    );
    for (let i = 16 * (first.length + 2); i < positions.values.length; i++)
      positions.values[i] += segments.values[16 + (i % 16)] - segments.values[i % 16];
    return bertOutputs(config, tensors, tokenizer.encode(`${first}[SEP]${second}`)).classLogits()[0];
  }

  it('are scored with their segments, and the longer text is the one that is cut', async () => {
    const model = await reranker({ sbert_ce_default_activation_function: 'torch.nn.modules.linear.Identity' });
    const pairs = [
      ['ab', 'c'],
      ['ab', 'cdefghabcd'],
      ['abcdefgh', 'hgfedcba'],
    ];
    const expected = [logitOf('ab', 'c'), logitOf('ab', 'cdefgha'), logitOf('abcd', 'hgfed')];
    for (const one of [model, await reloaded(model)]) expectWithin(await one.score(pairs), expected);
    await expect(model.classify('a')).rejects.toThrow(/is a reranker/);
    await expect(model.score([['a', 'b', 'c']])).rejects.toThrow(/two texts/);
  });

  it('rank documents, through a sigmoid unless the folder names another function', async () => {
    const documents = ['c', 'dd', 'efg', 'h'];
    const expected = documents
      .map((text, index) => ({ index, text, score: 1 / (1 + Math.exp(-logitOf('ab', text))) }))
      .sort((a, b) => b.score - a.score)
      .map((one) => ({ ...one, score: expect.closeTo(one.score, 5) }));
    expect(await (await reranker()).rerank('ab', documents, { k: 3 })).toEqual(expected.slice(0, 3));
  });

  it('can be trained on, as can single texts', async () => {
    const encoder = await load(writeFolder(bert, bertTensors(bert), { files }));
    const model = own(BERTClassifier.from(encoder, { labels: ['first', 'second'] }));
    const examples = [...'bcde'].flatMap((other) => [
      { text: ['a', other], label: 'first' },
      { text: [other, 'a'], label: 'second' },
    ]);
    const recipe = { validation: 0, tokenDropout: 0, learningRate: 0.01, warmupSteps: 0, progress: false };
    await model.fit([{ text: 'ab', label: 'first' }], { ...recipe, epochs: 1 });
    await model.fit(examples, { ...recipe, epochs: 60 });
    expect((await model.evaluate(examples)).accuracy).toBe(1);
  });
});

describe("a folder's tokenizer", () => {
  it('takes its chat template from a file of its own, whatever its line breaks', async () => {
    const more = { ...files, 'chat_template.json': { chat_template: 'b' } };
    const folder = writeFolder(bert, bertTensors(bert), { files: more });
    const prompts = async () =>
      [await loadTokenizer(folder), (await load(folder)).tokenizer].map((one) =>
        one.encodeChat([{ role: 'user', content: 'c' }]),
      );
    expect(await prompts()).toEqual([[1], [1]]);
    writeFileSync(join(folder, 'tokenizer_config.json'), '{ "chat_template": "d" }');
    writeFileSync(
      join(folder, 'chat_template.jinja'),
      '\ufeff{% if true %}\r\na{{ messages[0].content }}{% endif %}\r\n',
    );
    expect(await prompts()).toEqual([
      [0, 2],
      [0, 2],
    ]);
  });

  it('does not keep the weights from loading if a part of it is not supported', async () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    onTestFinished(() => warn.mockRestore());
    const json = { ...files['tokenizer.json'], decoder: { type: 'CTC' } };
    const model = await load(writeFolder(bert, bertTensors(bert), { files: { 'tokenizer.json': json } }));
    expectWithin((await model.embed([tokenizer.encode('ab')]))[0], mean(statesOf('ab')));
    await expect(model.embed('ab')).rejects.toThrow(/no tokenizer.*"CTC" is not supported/);
    expect(warn).toHaveBeenCalledOnce();
  });
});
