import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parquetWriteBuffer } from 'hyparquet-writer';
import { describe, expect, it, vi } from 'vitest';
import { BERT4Rec, Interactions, ItemFeatures, loadItemFeatures, loadModel, SASRec } from '../../src';
import { Random } from '../../src/data/random';
import { checkTensors, editJson, own, temporaryFolder } from '../api/support';

checkTensors();

const range = (length) => [...Array(length).keys()];

describe('reading a table', () => {
  const rows = [
    { item: '007', brand: 'Acme, Inc.', genres: ['Sci-Fi', "Children's"], price: 9.5, embedding: [0.5, -1] },
    { item: 'b', brand: 'Ötzi', genres: ['Drama'], price: 1200, embedding: [0.25, 2] },
    { item: 'c' },
  ];
  const load = (name, contents, options?) => {
    const path = join(temporaryFolder(), name);
    writeFileSync(path, contents);
    return loadItemFeatures(path, options);
  };
  const named = rows.map(({ item, ...rest }) => ({ item_id: item, ...rest }));
  const column = (name, type?) => ({ name, type, data: named.map((row) => row[name] ?? null) });

  it.each([
    [
      'a.csv',
      `sku,brand,genres,price,embedding\n007,"Acme, Inc.",Sci-Fi|Children's,$9.50,"[0.5, -1]"\nb,Ötzi,Drama,"$1,200.00","[0.25, 2]"\nc,,,,\n`,
    ],
    [
      'pandas.csv',
      `,brand,genres,price,embedding,id\n0,"Acme, Inc.","['Sci-Fi', ""Children's""]",9.5,[ 0.5 -1. ],007\n1,Ötzi,['Drama'],1200,[0.25 2.  ],b\n2,NaN,[],NaN,,c\n`,
    ],
    [
      'excel.csv',
      `\ufeffProduct ID;brand;genres;price;embedding\r\n007;Acme, Inc.;Sci-Fi, Children's;9,5;{0.5,-1}\r\nb;Ötzi;Drama;1200;{0.25,2}\r\nc;;;;\r\n`,
    ],
    ['a.jsonl', named.map((row) => JSON.stringify(row)).join('\n')],
    ['keyed.json', JSON.stringify(Object.fromEntries(rows.map(({ item, ...rest }) => [item, rest])))],
    [
      'a.parquet',
      new Uint8Array(
        parquetWriteBuffer({
          columnData: [
            column('item_id'),
            column('brand'),
            column('genres', 'JSON'),
            column('price', 'DOUBLE'),
            column('embedding', 'JSON'),
          ],
        }),
      ),
    ],
  ])('%s', async (name, contents) => {
    const [read, expected] = [await load(name, contents), ItemFeatures.fromRows(rows)];
    expect(read.columns).toEqual({ brand: 'category', genres: 'tags', price: 'number', embedding: 'vector' });
    expect([read.ids, read.table]).toEqual([expected.ids, expected.table]);
  });

  it('takes codes for categories, and lists of whole numbers for tags', async () => {
    expect((await load('a.csv', 'item,brand_id,year\n1,7,1990\n2,8,1991')).columns).toEqual({
      brand_id: 'category',
      year: 'number',
    });
    expect((await load('a.json', '{"4": [1, 2], "83": [4, 5]}')).table.get('tags')).toEqual({
      kind: 'tags',
      values: [
        ['1', '2'],
        ['4', '5'],
      ],
    });
    expect((await load('movies.dat', '1::Heat (1995)::Action|Crime\n2::Up (2009)::Comedy\n')).columns).toEqual({
      1: 'category',
      2: 'tags',
    });
    expect(
      (await load('a.csv', 'item,size,year\n1,7,1990\n2,8,1991', { columns: { size: 'category' } })).columns,
    ).toEqual({ size: 'category' });
  });

  it.each([
    ['item;a\n1;1,200\n2;9.5', [1200, 9.5]],
    ['item;a\n1;1,200\n2;9,5', [1.2, 9.5]],
    ['item;a;b\n1;1.200;0,5\n2;300;2', [1200, 300]],
    ['item;a;b\n1;1,200;0.5\n2;300;2', [1200, 300]],
    ['item;a\n1;1.200\n2;1.000.000', [1200, 1e6]],
    ['item;a\n1;1.125\n2;3', [1.125, 3]],
    ['item;a\n1;$1,200\n2;$30', [1200, 30]],
    ['item;a\n1;inf\n2;-\n3;4', [undefined, undefined, 4]],
  ])('reads the numbers of %j', async (contents, values) =>
    expect((await load('a.csv', contents)).table.get('a')).toEqual({ kind: 'number', values }),
  );

  it('keeps a column of numbers with a stray text, and names that', async () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {});
    const cells = (odd) => range(40).map((i) => (i === 7 ? odd : i + 1));
    const csv = (name, odd) =>
      load('a.csv', [`item,${name}`, ...cells(odd).map((cell, i) => `p${i},${cell}`)].join('\n'));
    const given = ItemFeatures.fromRows(cells('on request').map((price, i) => ({ item: `p${i}`, price })));
    for (const { table } of [given, await csv('price', 'on request')])
      expect(table.get('price')).toEqual({ kind: 'number', values: cells(undefined) });
    expect((await csv('brand_id', 'none of these')).columns).toEqual({ brand_id: 'category' });
    expect((await csv('shelf', '007')).table.get('shelf').values[7]).toEqual(['007']);
    expect((await csv('tags', '3|7')).table.get('tags').values[7]).toEqual(['3', '7']);
    expect((await load('a.csv', 'item,size\n1,38\n2,40\n3,XL')).columns).toEqual({ size: 'category' });
    const named = [expect.stringMatching(/"price" is read as numbers.*"on request" of the item "p7"/)];
    expect(warn.mock.calls).toEqual([named, named]);
    warn.mockRestore();
  });

  it("keeps JSON's numbers beside text with a decimal comma", async () =>
    expect((await load('a.jsonl', '{"item":1,"a":1.125,"b":"0,5"}\n{"item":2,"a":3}')).table.get('a')?.values).toEqual([
      1.125, 3,
    ]));

  it('makes no item of a footer, no number of a list, and loses no column of a repeated name', async () => {
    const read = await load('a.csv', 'item,tags,c,c\n1,"3,7",x,y\n2,7,x,z\n(not set),7,x,y\nTotal,,,\n```\n');
    expect([read.ids, read.columns]).toEqual([['1', '2'], { tags: 'tags', c: 'category', 'c.1': 'category' }]);
  });

  it.each([
    ['item;a\n1;1,200\n2;300', {}, /a\.csv: the comma of "1,200" in "a" may group thousands/],
    ['item,a\n1,x\n1,y', {}, /a\.csv: the item "1" has two rows/],
    ['item,a\n1,"[0.5,1]"\n2,[0.5]', {}, /item "2" .* a list of 2 numbers/],
    ['item,a\n1,5\n2,many', { columns: { a: 'number' } }, /"many" as its "a", which must be a number/],
    ['item,a\n1,5', { columns: { b: 'tags' } }, /no column "b". Choose among a/],
    ['item,a\n1,5', { item: 'sku' }, /no column "sku"/],
    ['item,a\n1,\n2,', {}, /no item has a feature/],
  ])('refuses %j with %j', (contents, options, message) =>
    expect(load('a.csv', contents, options)).rejects.toThrow(message),
  );
});

describe('a model with features', () => {
  // Users stay within one of 6 groups. The last item of each group is in no history, but ends some as their test.
  const [groups, members] = [6, 7];
  const random = new Random(3);
  const data = Interactions.fromSequences(
    range(180).map((user) =>
      [...random.permutation(members - 1).slice(1), ...(user % 5 === 0 ? [members - 1] : [])].map(
        (i) => `${user % groups}-${i}`,
      ),
    ),
  );
  const table = (featureOf, count = members) =>
    ItemFeatures.fromRows(
      range(groups).flatMap((group) =>
        range(count).map((i) => ({ item: `${group}-${i}`, title: `${group} ${i}`, ...featureOf(group) })),
      ),
    );
  const kinds = {
    category: (group) => ({ brand: `b${group}` }),
    tags: (group) => ({ tags: [`x${group % 2}`, `y${group % 3}`] }),
    number: (group) => ({ price: 10 ** group }),
    vector: (group) => ({ vector: [Math.cos(group), Math.sin(group), Math.cos(2 * group + 0.5)] }),
  };
  const tiny = { items: data.items, dim: 16, layers: 1, maxLength: 6, dropout: 0 };
  const recipe = { epochs: 12, patience: 0, keepBest: false, batchSize: 30, learningRate: 0.02, progress: false };
  const sampled = { loss: 'sampled-softmax', sampling: 'popularity', negatives: 30, sparseUpdates: true };

  it('refuses a table of other ids, and later rows of another kind', () => {
    const features = ItemFeatures.fromRows(['x', 'y'].map((item) => ({ item, brand: 'b' })));
    expect(() => new SASRec({ ...tiny, features })).toThrow(/none of the items has a row in "features"/);
    const model = own(new SASRec({ ...tiny, features: table(kinds.number) }));
    expect(() => model.withItems([], { features: table(() => ({ price: 'low' })) })).toThrow(
      /"price" is of the kind category, but the model's is number/,
    );
  });

  it.each([
    ['category', SASRec, {}],
    ['tags', SASRec, sampled],
    ['number', BERT4Rec, { epochs: 25 }],
    ['vector', SASRec, { ...sampled, loss: 'gbce' }],
  ])('ranks items that it never saw by a %s', async (kind, Kind, options) => {
    const [model, folder] = [own(new Kind({ ...tiny, features: table(kinds[kind]) })), temporaryFolder()];
    await model.fit(data, { ...recipe, ...options });
    const cold = await model.evaluate(data, { targets: 'cold', k: 4 });
    expect([cold.users, cold.protocol]).toEqual([36, expect.stringMatching(/cold targets$/)]);
    expect(cold['hr@4']).toBeGreaterThan(0.8);
    await model.save(folder);
    expect(await own(await loadModel(folder)).evaluate(data, { targets: 'cold', k: 4 })).toEqual(cold);
  });

  it('recommends an item that only the table has, also one that is added later', async () => {
    const model = own(new SASRec({ ...tiny, features: table(kinds.category, members + 1) }));
    await model.fit(data, { ...recipe, ...sampled });
    const history = range(members).map((i) => `2-${i}`);
    expect((await model.recommend(history))[0].id).toBe('2-7');
    const features = ItemFeatures.fromRows([
      { item: 'late', brand: 'b2' },
      ...['p', 'q'].map((item) => ({ item, brand: 'unheard of' })),
    ]);
    const grown = own(model.withItems([], { features }));
    const [first, second] = await grown.recommend(history);
    expect([first.id, second.id, second.score]).toEqual(['2-7', 'late', first.score]);
  });

  it('resumes a run only with the same features', async () => {
    const out = temporaryFolder();
    const withBrands = (shift) =>
      own(new SASRec({ ...tiny, features: table((group) => kinds.category((group + shift) % groups)) }));
    await withBrands(0).fit(data, { ...recipe, epochs: 1, out });
    await expect(withBrands(1).fit(data, { resume: out, epochs: 2 })).rejects.toThrow(/other data/);
    expect((await withBrands(0).fit(data, { resume: out, epochs: 2, progress: false })).epochs).toHaveLength(2);
  });

  it('refuses what cannot work', async () => {
    const [features, folder] = [table(kinds.category), temporaryFolder()];
    expect(() => new SASRec({ ...tiny, features, attention: 'lisa' })).toThrow(/quantises the items/);
    expect(() => new SASRec({ ...tiny, features: table(() => ({})) })).toThrow(/No two items/);
    const plain = own(new SASRec(tiny));
    expect(() => plain.withItems([], { features })).toThrow(/without "features"/);
    await expect(plain.fit(data, { idDropout: 0.5 })).rejects.toThrow(/needs a model with "features"/);
    await own(new SASRec({ ...tiny, features })).save(folder);
    editJson(folder, 'items.json', (json) => json.features.tags.pop());
    await expect(loadModel(folder)).rejects.toThrow(/features .* are damaged/);
  });
});
