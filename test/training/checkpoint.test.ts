import { readdirSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from 'vitest';
import { BERT, BERT4Rec, BERTClassifier, CausalLM, loadModel, SASRec, Tokenizer } from '../../src';
import { checkTensors, editJson, own, temporaryFolder, weightsOf } from '../api/support';

checkTensors();

const tiny = { dim: 8, layers: 1, heads: 2, maxLength: 8, seed: 3 };
const items = ['a', 'b', '__proto__', 'é'];
const tokenizer = (special) => Tokenizer.characters('abc', { special });
const kinds = {
  SASRec: [() => new SASRec({ ...tiny, items }), (model) => model.recommend(['__proto__'])],
  BERT4Rec: [() => new BERT4Rec({ ...tiny, items }), (model) => model.recommend(['a'])],
  CausalLM: [
    () =>
      new CausalLM({
        ...tiny,
        tokenizer: tokenizer('causal'),
        tieEmbeddings: false,
        stopTokens: [],
        attention: { type: 'dense', window: 2 },
        rotaryScaling: { type: 'linear', factor: 2 },
      }),
    (model) => model.evaluate('abcabc'),
  ],
  BERT: [() => new BERT({ ...tiny, tokenizer: tokenizer('masked') }), (model) => model.fillMask('a[MASK]')],
  BERTClassifier: [
    () => new BERTClassifier({ ...tiny, tokenizer: tokenizer('masked'), labels: ['no', 'yes'], pooling: 'first' }),
    (model) => model.classify('abc'),
  ],
};
const create = (kind) => own(kinds[kind][0]());

async function saved(kind = 'SASRec') {
  const folder = temporaryFolder();
  await create(kind).save(folder);
  return folder;
}

it.each(Object.keys(kinds))('a %s is the same after saving and loading', async (kind) => {
  const [model, folder] = [create(kind), join(temporaryFolder(), 'new', 'folder')];
  // Loading must not be able to pass by drawing the same starting weights again.
  for (const variable of model.weights.values()) variable.assign(own(variable.add(0.01)));
  model.metadata = { note: ['é', 1] };
  await model.save(folder);
  const loaded = own(await loadModel(folder, { kind }));
  expect(loaded).toBeInstanceOf(model.constructor);
  expect(loaded.describe()).toEqual(model.describe());
  expect(weightsOf(loaded)).toEqual(weightsOf(model));
  expect(await kinds[kind][1](loaded)).toEqual(await kinds[kind][1](model));
});

describe('saving', () => {
  it("replaces a checkpoint's files and leaves all others", async () => {
    const out = temporaryFolder();
    writeFileSync(join(out, 'notes.txt'), 'mine');
    await create('CausalLM').fit('abcabc', { out });
    expect(readdirSync(out)).toEqual([
      'config.json',
      'model.safetensors',
      'notes.txt',
      'tokenizer.json',
      'tokenizer_config.json',
      'training.safetensors',
    ]);
    await create('SASRec').save(out);
    expect(readdirSync(out)).toEqual(['config.json', 'items.json', 'model.safetensors', 'notes.txt']);
  });

  it.each(['config.json', 'model.safetensors', 'tokenizer.json'])("never overwrites someone's %s", async (name) => {
    const model = create('CausalLM');
    for (const out of [temporaryFolder(), ...(name === 'tokenizer.json' ? [await saved()] : [])]) {
      writeFileSync(join(out, name), '{"mine":1}');
      await expect(model.save(out)).rejects.toThrow(`holds a ${name} that is not part of`);
      await expect(model.fit('abc', { out })).rejects.toThrow(/Choose another folder/);
      expect(readFileSync(join(out, name), 'utf8')).toBe('{"mine":1}');
    }
  });

  it('refuses a disposed model, as does every other use of it', async () => {
    const model = create('BERT');
    model.dispose();
    await expect(model.save(temporaryFolder())).rejects.toThrow(/disposed/);
    await expect(model.fillMask('[MASK]')).rejects.toThrow(/This model is disposed/);
    expect(() => model.withAttention('dense')).toThrow(/disposed/);
    expect(() => BERTClassifier.from(model, { labels: ['a', 'b'] })).toThrow(/disposed/);
  });
});

describe('loading', () => {
  const config = (edit) => (folder) => editJson(folder, 'config.json', edit);
  const options = (changes) => config((json) => Object.assign(json.options, changes));
  const cut = (name, size) => (folder) => truncateSync(join(folder, name), size);
  const remove = (name) => (folder) => rmSync(join(folder, name));

  it.each([
    [/format 2, and this longspan reads format 1. Upgrade/, config((json) => Object.assign(json, { version: 2 }))],
    [/holds a "Other"/, config((json) => Object.assign(json, { kind: 'Other' }))],
    [/damaged at "options"/, config((json) => delete json.options)],
    [/damaged at "files.1"/, config((json) => json.files.push('../other.json'))],
    [/unknown option "novel"/, options({ novel: 1 })],
    [/"positions" has the shape \[8,8\], but the config calls for \[9,8\]/, options({ maxLength: 9 })],
    [/lack "embeddingNorm.weight"/, options({ embeddingNorm: true })],
    [/include "positions"/, options({ positions: 'rotary' })],
    [/config.json is not valid JSON/, cut('config.json', 50)],
    [/model.safetensors is damaged/, cut('model.safetensors', 2500)],
    [
      /items.json .* damaged/,
      (folder) => editJson(folder, 'items.json', (json) => Object.assign(json, { counts: [] })),
    ],
    [/has no config.json/, remove('config.json')],
    [/lacks its items.json/, remove('items.json')],
    [/lacks its model.safetensors/, remove('model.safetensors')],
  ])('refuses with %s', async (message, damage) => {
    const folder = await saved();
    damage(folder);
    await expect(loadModel(folder)).rejects.toThrow(message);
  });

  it('refuses another kind than the one asked for', async () => {
    await expect(loadModel(await saved(), { kind: 'BERT' })).rejects.toThrow(/holds a SASRec, not a BERT/);
  });
});
