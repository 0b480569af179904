import { describe, expect, it } from 'vitest';
import {
  BERT,
  CausalLM,
  exportModel,
  LISARecommender,
  loadModel,
  PairCounts,
  SADA,
  SASRec,
  syntheticInteractions,
} from '../../src';
import { checkTensors, own, temporaryFolder, weightsOf } from '../api/support';
import { fileServer } from '../support/file-server';

checkTensors();

const data = syntheticInteractions({ users: 12, items: 20 });
const tiny = { dim: 8, layers: 1, heads: 1, maxLength: 16 };
const recommender = (options = {}) => own(new SASRec({ ...tiny, items: data.items, ...options }));
const language = () => own(new CausalLM({ ...tiny, vocabularySize: 9 }));

describe('File objects', () => {
  it('carry every kind of saved thing', async () => {
    const model = recommender({ attention: { type: 'lisa', books: 2, codewords: 4 } });
    const files = await model.toFiles();
    expect(files.map(({ name }) => name)).toEqual(['config.json', 'model.safetensors', 'items.json']);
    expect(weightsOf(own(await loadModel(files)))).toEqual(weightsOf(model));

    const history = data.items.ids.slice(0, 3);
    const [served, counts] = [
      own(await LISARecommender.from(model)),
      await new PairCounts({ items: data.items }).fit(data),
    ];
    expect(await own(await LISARecommender.load(await served.toFiles())).recommend(history)).toEqual(
      await served.recommend(history),
    );
    expect(await (await PairCounts.load(await counts.toFiles())).recommend(history)).toEqual(
      await counts.recommend(history),
    );
    const base = language();
    const sada = own(new SADA(base, { window: 8, queries: 2, headDim: 2 }));
    expect(weightsOf(own(await SADA.load(await sada.toFiles(), base)))).toEqual(weightsOf(sada));
  });

  it('of two models can be loaded at once', async () => {
    const models = [recommender({ seed: 1 }), recommender({ seed: 2 })];
    const loaded = await Promise.all(models.map(async (model) => own(await loadModel(await model.toFiles()))));
    expect(loaded.map(weightsOf)).toEqual(models.map(weightsOf));
  });

  it('are refused when one is missing, cut short or given twice', async () => {
    const [config, weights, items] = await recommender().toFiles();
    await expect(loadModel([config, weights])).rejects.toThrow(/lacks its items.json/);
    await expect(loadModel([config, new File([weights.slice(0, -4)], weights.name), items])).rejects.toThrow(/damaged/);
    await expect(loadModel([config, config])).rejects.toThrow(/one name/);
    for (const bad of [[], [1], 3, undefined])
      await expect(loadModel(bad)).rejects.toThrow(/expected the path of a folder/);
  });
});

describe('a URL', () => {
  it('takes a run, with its config last, resumes it, and gives each file once', async () => {
    const { url, files, requests } = await fileServer();
    const [model, out] = [recommender(), `${url}/a b/?key=1`];
    await model.fit(data, { epochs: 1, out, progress: false });
    expect(requests.filter((one) => one.startsWith('PUT')).at(-1)).toBe('PUT /a%20b/config.json?key=1');
    requests.length = 0;
    const loaded = own(await loadModel(out));
    expect(weightsOf(loaded)).toEqual(weightsOf(model));
    expect(new Set(requests).size).toBe(requests.length);
    expect((await loaded.fit(data, { epochs: 2, resume: out, progress: false })).epochs).toHaveLength(2);
    await loaded.save(out);
    expect(files.has('/a%20b/training.safetensors')).toBe(false);
  });

  it.each([
    [/has no config.json/, (response) => response.writeHead(404).end()],
    [/has no config.json/, (response) => response.writeHead(200, { 'content-type': 'text/html' }).end('<p>')],
    [/Cannot GET .*config.json: the server answered 403/, (response) => response.writeHead(403).end()],
  ])('that holds no model is refused: %s', async (message, answer) => {
    await expect(loadModel(`${(await fileServer(answer)).url}/none`)).rejects.toThrow(message);
  });

  it('takes an export whole, and only once', async () => {
    const { url, files } = await fileServer();
    const shape = {
      positions: 'learned',
      normPlacement: 'post',
      embeddingNorm: true,
      segments: true,
      activation: 'gelu',
    };
    const model = own(new BERT({ ...tiny, ...shape, vocabularySize: 9, maskToken: 0, embedding: { pooling: 'mean' } }));
    await exportModel(model, `${url}/m`);
    expect([...files.keys()]).toEqual(expect.arrayContaining(['/m/config.json', '/m/1_Pooling/config.json']));
    await expect(exportModel(model, `${url}/m`)).rejects.toThrow(/holds config.json/);
  });

  it('in saved adapters is followed only on their own server', async () => {
    const [home, other, folder] = [await fileServer(), await fileServer(), temporaryFolder()];
    await language().save(`${home.url}/base`);
    const adapted = own(own(await loadModel(`${home.url}/base?secret`)).withLoRA());
    for (const place of [`${home.url}/adapters`, `${other.url}/adapters`, folder]) await adapted.save(place);
    expect(String(home.files.get('/adapters/config.json'))).not.toContain('secret');
    expect(weightsOf(own(await loadModel(`${home.url}/adapters`)))).toEqual(weightsOf(adapted));
    home.requests.length = 0;
    for (const place of [`${other.url}/adapters`, folder])
      await expect(loadModel(place)).rejects.toThrow(/elsewhere.*"base"/);
    expect(home.requests).toEqual([]);
    expect(weightsOf(own(await loadModel(folder, { base: `${home.url}/base` })))).toEqual(weightsOf(adapted));
  });
});

it('says that Node has no IndexedDB', () =>
  expect(recommender().save('indexeddb://a')).rejects.toThrow(/no IndexedDB/));
