import { execFileSync } from 'node:child_process';
import { copyFileSync, cpSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it, vi } from 'vitest';
import { BERT, BERTClassifier, CausalLM, loadModel, SADA, SASRec } from '../../src';
import { decodeSafetensors, encodeSafetensors } from '../../src/data/storage/safetensors';
import { encodeJson, storage } from '../../src/data/storage/storage';
import { checkTensors, cycle, editJson, own, temporaryFolder } from '../api/support';
import { kinds, samples } from '../formats/kinds';
import { bertTensors, llamaTensors, writeFolder } from '../models/folders';
import { published } from '../models/published';
import { headerBytes, jsonBytes, serve } from './support';

vi.mock('node:os', async (original) => ({ ...(await original()), totalmem: () => 4 * 2 ** 30 }));
checkTensors();

const tiny = { dim: 4, layers: 1, heads: 1, maxLength: 8, vocabularySize: 10 };
const sizes = { hidden_size: 4, intermediate_size: 6, num_hidden_layers: 1, num_attention_heads: 2, vocab_size: 5 };
const llama = { ...published.TinyLlama, ...sizes, num_key_value_heads: 2 };

function copyOf(kind) {
  const folder = temporaryFolder();
  cpSync(join(samples, kind), folder, { recursive: true });
  return folder;
}

describe('before any weight is read', () => {
  /** A Llama whose embeddings and head have `size` rows. Reading a value from it throws a RangeError. */
  function large(size, changes = {}) {
    const header = {};
    let end = 0;
    for (const [name, stored] of Object.entries(llamaTensors(llama))) {
      const shape = /embed_tokens|lm_head/.test(name) ? [size, 4] : stored.shape;
      const bytes = 2 * shape.reduce((a, b) => a * b);
      header[name] = { dtype: 'BF16', shape, data_offsets: [end, end + bytes] };
      end += bytes;
    }
    const head = headerBytes(header);
    return new Map([
      ['config.json', jsonBytes({ ...llama, vocab_size: size, ...changes })],
      ['model.safetensors', { head, size: head.length + end }],
    ]);
  }
  const withSize = (files, name, size) => files.set(name, { head: files.get(name).head, size });
  const longHeader = { head: Buffer.from(BigUint64Array.of(2n ** 27n).buffer), size: 2 ** 28 };

  it.each([
    [/lack "blocks.1/, large(2 ** 26, { num_hidden_layers: 2 })],
    [/"blocks.0.ffn.\w+.weight" has the shape/, large(2 ** 26, { intermediate_size: 7 })],
    [/Cannot load big.* "headDim" must be at most 65536/, large(2 ** 26, { head_dim: 2 ** 30 })],
    [/"layers" must be at most 1024/, large(2 ** 26, { num_hidden_layers: 2 ** 30 })],
    [/"maxLength" must be below 2\^24/, large(2 ** 26, { max_position_embeddings: 2 ** 24 })],
    [/a weight must have fewer than 2\^30 values/, large(2 ** 26, { vocab_size: 2 ** 28 })],
    [/1073741824 values; it must have fewer than 2\^30/, large(2 ** 28)],
    [/take 6.0 GiB as float32, and this machine has 4.0 GiB/, large(3 * 2 ** 26)],
    [/has 1000000 bytes, but its header describes/, withSize(large(2 ** 26), 'model.safetensors', 1e6)],
    [/longer than the limit of 100 MB/, large(5).set('model.safetensors', longHeader)],
    [/limit for JSON is 256 MiB/, withSize(large(5), 'config.json', 2 ** 28 + 1)],
  ])('a folder is refused with %s', (message, files) => {
    serve('big', files);
    return expect(loadModel('big')).rejects.toThrow(message);
  });

  it('a checkpoint of ours is held to its options', () => {
    const [config, weights] = ['config.json', 'model.safetensors'].map((name) =>
      readFileSync(join(samples, 'run', name)),
    );
    const head = weights.subarray(0, 8 + Number(weights.readBigUInt64LE()));
    const files = new Map([['config.json', Buffer.from(`${config}`.replace('"ffnDim": 8', '"ffnDim": 9'))]]);
    serve('ours', files.set('model.safetensors', { head, size: weights.length }));
    return expect(loadModel('ours')).rejects.toThrow(/has the shape \[8,4\], but the config calls for \[9,4\]/);
  });
});

describe('a Hugging Face folder', () => {
  it.each([
    '../m.safetensors',
    '/m.safetensors',
    '..\\m.safetensors',
    'C:m.safetensors',
    'a/m.safetensors',
    '..',
    '\0.safetensors',
    7,
  ])('may not name the shard %j', (shard) => {
    const files = { 'model.safetensors.index.json': { weight_map: { x: shard } } };
    return expect(loadModel(writeFolder(llama, undefined, { files }))).rejects.toThrow(/in the same folder/);
  });

  it('may not hold a tensor in two shards', () => {
    const folder = writeFolder(llama, llamaTensors(llama), { shards: 2 });
    copyFileSync(join(folder, 'model-0.safetensors'), join(folder, 'model-1.safetensors'));
    return expect(loadModel(folder)).rejects.toThrow(/Two shards .* hold/);
  });

  it('may not skip a label, or have no segment', async () => {
    const bert = { ...published['bert-base-uncased'], ...sizes, max_position_embeddings: 4 };
    const labelled = { ...bert, architectures: ['BertForSequenceClassification'], id2label: { 1: 'no', 2: 'yes' } };
    await expect(loadModel(writeFolder(labelled, bertTensors(labelled)))).rejects.toThrow(/must count up from 0/);
    const none = { 'bert.embeddings.token_type_embeddings.weight': { shape: [0, 4], values: new Float32Array() } };
    await expect(loadModel(writeFolder(bert, { ...bertTensors(bert), ...none }))).rejects.toThrow(
      /lack "secondSegment"/,
    );
  });

  it.skipIf(process.platform === 'win32')('may not have a pipe for a file', () => {
    const folder = writeFolder(llama);
    execFileSync('mkfifo', [join(folder, 'model.safetensors')]);
    return expect(loadModel(folder)).rejects.toThrow(/must be a file/);
  });
});

describe('saving', () => {
  it('refuses what could not be loaded again', async () => {
    expect(() => new SASRec({ items: ['a', 'b'], dim: 2 ** 29, headDim: 2 })).toThrow(/fewer than 2\^30 values/);
    const encode = vi.spyOn(TextEncoder.prototype, 'encode').mockReturnValueOnce({ length: 2 ** 28 + 1 });
    expect(() => encodeJson('items.json', {})).toThrow(/Cannot save items.json: .* 256 MiB/);
    encode.mockRestore();
    const model = Object.assign(own(new CausalLM(tiny)), { metadata: ['note'] });
    await expect(model.save(temporaryFolder())).rejects.toThrow(/metadata must be an object/);
  });

  it('never puts adapters in the place of their model', async () => {
    const folder = copyOf('CausalLM');
    const sada = own(new SADA(own(await loadModel(folder))));
    await expect(sada.save(folder)).rejects.toThrow(/holds a whole model/);
    await expect(sada.fit('abcabc', { out: folder })).rejects.toThrow(/holds a whole model/);
    await sada.save(copyOf('SADA'));
  });

  it("leaves a training.safetensors that is not the checkpoint's, and hidden folders", async () => {
    const [model, folder, other] = [own(new CausalLM(tiny)), copyOf('CausalLM'), temporaryFolder()];
    writeFileSync(join(folder, 'training.safetensors'), 'mine');
    await expect(model.save(folder)).rejects.toThrow(/training.safetensors that is not part of/);
    for (const name of ['.writing', '.written']) mkdirSync(join(other, name));
    await model.save(other);
    expect(readdirSync(other)).toEqual(['.writing', '.written', 'config.json', 'model.safetensors']);
  });
});

describe('resuming', () => {
  const changed = (at) => cycle(60).with(at, 7);
  const labelled = cycle(10).map((token, i) => ({ text: [token, 1], label: i % 2 ? 'a' : 'b' }));
  const relabelled = labelled.with(0, { ...labelled[0], label: 'a' });

  it.each([
    ['a CausalLM', () => new CausalLM(tiny), cycle(60), [changed(1), changed(58), cycle(61)]],
    ['a BERT', () => new BERT({ ...tiny, maskToken: 0 }), cycle(60), [changed(1), changed(58)]],
    [
      'a classifier',
      () => new BERTClassifier({ ...tiny, labels: ['a', 'b'] }),
      labelled,
      [relabelled, labelled.toReversed()],
    ],
    ['adapters', () => new SADA(own(new CausalLM(tiny))), cycle(60), [changed(1), changed(58)]],
  ])('%s is refused on data that differs at all', async (_, create, data, others) => {
    const [model, out] = [own(create()), temporaryFolder()];
    await model.fit(data, { maxSteps: 1, validation: 0.2, out });
    const before = readFileSync(join(out, 'config.json'));
    for (const other of others)
      await expect(model.fit(other, { resume: out, maxSteps: 2 })).rejects.toThrow(/other data/);
    expect(readFileSync(join(out, 'config.json'))).toEqual(before);
    expect(await model.fit(data, { resume: out, maxSteps: 2 })).toMatchObject({ steps: 2 });
  });

  it.each([
    ['step', (position) => position.step++],
    ['steps in the epoch', (position) => position.current.steps++],
    ['epochs', (position) => position.epochs.shift()],
    ['best epoch', (position) => Object.assign(position.best, { epoch: 4 })],
  ])('is refused with the wrong %s', (_, edit) => {
    const folder = copyOf('run');
    editJson(folder, 'config.json', ({ run }) => edit(run.position));
    return expect(kinds.run.predict(folder)).rejects.toThrow(/training state .* is damaged/);
  });

  it('is refused with half the moments of a weight', async () => {
    const folder = copyOf('run');
    const tensors = await storage().withFile(folder, 'training.safetensors', decodeSafetensors);
    tensors.delete('square.tokens');
    writeFileSync(join(folder, 'training.safetensors'), Buffer.concat(encodeSafetensors(tensors)));
    await expect(kinds.run.predict(folder)).rejects.toThrow(/training state .* is damaged/);
  });

  it('takes the default of an option that is newer than the run', async () => {
    const folder = copyOf('run');
    editJson(folder, 'config.json', ({ run, options }) => delete run.settings.clipNorm && delete options.reversible);
    expect(await kinds.run.predict(folder)).toEqual(await kinds.run.predict(copyOf('run')));
  });
});
