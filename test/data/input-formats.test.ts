/** Every reader gives the result of a clean file, however that file was saved. */
import { execFileSync } from 'node:child_process';
import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { brotliCompressSync, gzipSync } from 'node:zlib';
import { parquetWriteBuffer } from 'hyparquet-writer';
import { describe, expect, it } from 'vitest';
import { loadInteractions } from '../../src/data/interactions/load';
import { parseInteractions } from '../../src/data/interactions/parse';
import { loadLabelledText, loadText } from '../../src/data/text/load';
import { fileWith, folderWith, zipOf } from './input-support';

const LONG = '12345678901234567891';
const START = Date.UTC(2024, 0, 13, 18, 30) / 1000;
const DAY = 86_400;

const log = [
  ['user_id', 'item_id', 'rating', 'timestamp'],
  ['007', LONG, '4.5', `${START + 20 * DAY}`],
  ['007', '__proto__', '4.5', `${START}`],
  ['7', 'café€', '5', `${START + DAY}`],
  ['7', '12345678901234567892', '4.5', `${START + 2 * DAY}`],
  ['7', LONG, '3.5', `${START + 3 * DAY}`],
];
const cleanLog = {
  histories: { '007': ['__proto__', LONG], 7: ['café€', '12345678901234567892'] },
  times: [START, START + 20 * DAY].map((seconds) => 1000 * seconds),
  dropped: { 'below minRating': 1 },
};
const titles = [
  ['item_id', 'title'],
  ['007', 'Tide, The'],
  [LONG, 'Café “Dune”'],
  ['__proto__', 'A "Reef"'],
];
const labelled = [['label', 'text'], ...titles.slice(1)];

const quoted = (cell) => `"${cell.replaceAll('"', '""')}"`;
function delimited(rows, delimiter = ',') {
  const cellOf = (cell) =>
    delimiter !== '::' && (cell.includes(delimiter) || cell.includes('"')) ? quoted(cell) : cell;
  return rows.map((row) => `${row.map(cellOf).join(delimiter)}\n`).join('');
}
const records = ([names, ...rows]) => rows.map((row) => Object.fromEntries(row.map((cell, i) => [names[i], cell])));
const jsonLines = (rows) => `${records(rows).map(JSON.stringify).join('\n')}\n`;
const parquetOf = (options) => Buffer.from(parquetWriteBuffer(options));
const parquet = ([names, ...rows], options = {}) =>
  parquetOf({ columnData: names.map((name, i) => ({ name, data: rows.map((row) => row[i]) })), ...options });
const renamed = ([names, ...rows], rename) => [names.map(rename), ...rows];
const spellings = { user_id: 'Customer', item_id: 'Product ID', timestamp: 'createdAt', title: 'name', text: 'review' };

/** Zstandard allows a frame of one block that is stored as it is. */
function zstandard(bytes) {
  const header = Buffer.from([0x28, 0xb5, 0x2f, 0xfd, 0x20, bytes.length, 0, 0, 0]);
  header.writeUIntLE(8 * bytes.length + 1, 6, 3);
  return Buffer.concat([header, bytes]);
}
const compressors = { GZIP: gzipSync, BROTLI: brotliCompressSync, ZSTD: zstandard };

const windows1252 = (text) =>
  Buffer.from(
    text.replace(/[€“”]/g, (c) => '\x80\x93\x94'['€“”'.indexOf(c)]),
    'latin1',
  );
const textForms = {
  'a clean file': (text) => text,
  'a byte-order mark': (text) => `\ufeff${text}`,
  'UTF-16LE': (text) => Buffer.from(`\ufeff${text}`, 'utf16le'),
  'UTF-16BE without a mark': (text) => Buffer.from(text, 'utf16le').swap16(),
  'Windows-1252': windows1252,
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  gzip: (text) => gzipSync(text),
  'gzip in several members': (text) => Buffer.concat([gzipSync(text.slice(0, 9)), gzipSync(text.slice(9))]),
  'a zip of one file': (text) => zipOf({ 'export/a.txt': text, '__MACOSX/export/._a.txt': 'x' }),
};

const tableForms = {
  ...Object.fromEntries(Object.entries(textForms).map(([name, save]) => [name, (rows) => save(delimited(rows))])),
  semicolons: (rows) => delimited(rows, ';'),
  tabs: (rows) => delimited(rows, '\t'),
  pipes: (rows) => delimited(rows, '|'),
  'double colons': (rows) => delimited(rows, '::'),
  'quotes around every cell': (rows) => rows.map((row) => row.map(quoted).join()).join('\n'),
  'decimal commas': (rows) => delimited(rows, ';').replace(/(\d)\.5/g, '$1,5'),
  'a title above the header': (rows) => `Export of 1 March\n\n${delimited(rows)}`,
  'blank rows': (rows) => delimited(rows).replaceAll('\n', '\n\n,\n'),
  'headers in capitals': (rows) => delimited(renamed(rows, (name) => name.toUpperCase())),
  'other spellings of the headers': (rows) => delimited(renamed(rows, (name) => spellings[name] ?? name)),
  'another order of columns': (rows) => delimited(rows.map((row) => row.toReversed())),
  'extra columns': (rows) => delimited(rows.map((row, i) => [i ? 'web' : 'channel', ...row, i ? 'a, b' : 'notes'])),
  'JSON Lines': jsonLines,
  'JSON Lines with long ids as numbers': (rows) => jsonLines(rows).replace(/"(\d{10,})"/g, '$1'),
  'JSON Lines with nested extras': (rows) => jsonLines(rows).replaceAll('{', '{"meta":{"a":["}"]},'),
  "JSON Lines with Python's NaN": (rows) => jsonLines(rows).replaceAll('{', '{"a":NaN,"b":-Infinity,'),
  'JSON Lines in gzip': (rows) => gzipSync(jsonLines(rows)),
  'a JSON array': (rows) => JSON.stringify(records(rows), null, 2),
  'Parquet in gzip': (rows) => gzipSync(parquet(rows)),
  ...Object.fromEntries(
    ['UNCOMPRESSED', 'SNAPPY', ...Object.keys(compressors)].map((codec) => [
      `Parquet (${codec})`,
      (rows) => parquet(rows, { codec, compressors, rowGroupSize: 2 }),
    ]),
  ),
};

function summary(data) {
  const history = (user) => Array.from(data.sequence(user), (item) => data.items.ids[item]);
  const histories = Object.fromEntries(data.users.ids.map((id, user) => [id, history(user)]));
  return { histories, times: [...data.times(0)], dropped: data.dropped };
}
const readLog = async (contents) => summary(await loadInteractions(fileWith('log', contents), { minRating: 4 }));
const titlesOf = ({ items }) => items.ids.map((id, index) => [id, items.titleOf(index)]);

it.each(Object.entries(tableForms))('reads interactions, titles and labelled text with %s', async (_, save) => {
  expect(await readLog(save(log))).toEqual(cleanLog);
  const folder = folderWith({ log: `u,007\nu,${LONG}\nu,__proto__`, titles: save(titles), labelled: save(labelled) });
  const data = await loadInteractions(join(folder, 'log'), { titles: join(folder, 'titles'), header: false });
  expect(titlesOf(data)).toEqual(titles.slice(1));
  expect(await loadLabelledText(join(folder, 'labelled'))).toEqual(records(labelled));
});

it.each([
  ['milliseconds', (date) => `${date.getTime()}`],
  ['ISO 8601', (date) => date.toISOString()],
  ['day first', (date) => `${date.getUTCDate()}/${date.getUTCMonth() + 1}/2024 18:30`],
  ['month first', (date) => `${date.getUTCMonth() + 1}/${date.getUTCDate()}/24 6:30 PM`],
  ['dots', (date) => `${date.getUTCDate()}.${date.getUTCMonth() + 1}.2024, 18:30:00`],
  ['words', (date) => date.toUTCString()],
])('reads times in %s', async (_, write) => {
  const rows = log.map((row, i) => (i ? row.with(3, write(new Date(1000 * row[3]))) : row));
  expect(await readLog(delimited(rows))).toEqual(cleanLog);
});

describe('plain text', () => {
  const lines = ['  Café “Dune”, "as is"', '', '{"a": 1}\t'];
  const corpus = `${lines.join('\n')}\n`;
  const table = [['id', 'text'], ...lines.map((line, i) => [`${i}`, line])];

  it.each([
    ...Object.entries(textForms).map(([name, save]) => [name, 'a.txt', save(corpus)]),
    ['JSON Lines', 'a.jsonl', jsonLines(table)],
    ['JSON Lines in gzip', 'a.jsonl.gz', gzipSync(jsonLines(table))],
    ['Parquet', 'a.parquet', parquet(table)],
  ])('is the same with %s', async (_, name, contents) => expect(await loadText(fileWith(name, contents))).toBe(corpus));

  it('leaves JSON in a text file as it is', async () => {
    expect(await loadText(fileWith('a.txt', jsonLines(table)))).toBe(jsonLines(table));
  });

  it('asks which column is the text', async () => {
    const path = fileWith('a.jsonl', '{"wer":"a","was":"b"}');
    await expect(loadText(path)).rejects.toThrow(/which column is the text.*"columns.text"/);
    expect(await loadText(path, { columns: { text: 'was' } })).toBe('b\n');
    await expect(loadText(fileWith('a.txt', 'a'), { columns: { text: 0 } })).rejects.toThrow(/Remove "columns"/);
  });
});

describe('MovieLens', () => {
  const files = {
    'ml/ratings.dat': '1::5::4::978300761\n1::1::4::978300760\n',
    'ml/movies.dat': windows1252('1::Café::x\n5::Dune::x\n'),
    'ml/README': 'Terms',
  };
  const packed = Object.entries(files).map(([name, contents]) => [`${name}.gz`, gzipSync(contents)]);

  it.each([
    ['a folder', () => join(folderWith(files), 'ml')],
    ['a folder in a folder', () => folderWith(files)],
    ['a folder of gzip files', () => folderWith(Object.fromEntries(packed))],
    ['a zip', () => fileWith('ml.zip', zipOf(files))],
  ])('is read with its titles from %s', async (_, make) => {
    const data = await loadInteractions(make());
    expect(Array.from(data.sequence(0), (item) => data.items.titleOf(item))).toEqual(['Café', 'Dune']);
  });
});

describe('Parquet', () => {
  it('keeps 64-bit and decimal ids exact, and reads typed times', async () => {
    const schema = [
      { name: 'root', num_children: 3 },
      { name: 'user', type: 'INT64', repetition_type: 'OPTIONAL' },
      { name: 'item', type: 'FIXED_LEN_BYTE_ARRAY', type_length: 16, converted_type: 'DECIMAL', precision: 38 },
      { name: 'time', type: 'INT64', converted_type: 'TIMESTAMP_MILLIS' },
    ].map((element, i) => (i ? { repetition_type: 'REQUIRED', ...element } : element));
    const columnData = [
      { name: 'user', data: [2n ** 62n + 1n, 2n ** 62n + 1n, null] },
      { name: 'item', data: [BigInt(LONG), 7n, 7n] },
      { name: 'time', data: [new Date(1000 * START), new Date(5000), new Date(0)] },
    ];
    expect(summary(await loadInteractions(fileWith('log', parquetOf({ schema, columnData }))))).toEqual({
      histories: { '4611686018427387905': ['7', LONG] },
      times: [5000, 1000 * START],
      dropped: { 'missing user': 1 },
    });
  });

  it('names the row of a bad value', async () => {
    const path = fileWith('log', parquet([...log, ['7', 'a', '5', 'soon']]));
    await expect(loadInteractions(path)).rejects.toThrow(/log, row 6: cannot read the time "soon"/);
  });
});

it('reads a log of many blocks alike in every format, and from a pipe', async () => {
  const row = (i) => [`ü${i % 97}`, `${(i * i) % 1009}`, `${START + ((i * 7919) % 5000)}`, 'a,\n"b"'];
  const rows = [['user', 'item', 'time', 'note'], ...Array.from({ length: 6000 }, (_, i) => row(i))];
  const csv = delimited(rows);
  const expected = parseInteractions(delimited(rows.map((cells) => cells.slice(0, 3))));
  expect(expected.size).toBe(6000);
  const paths = [csv, gzipSync(csv), zipOf({ csv }), jsonLines(rows), parquet(rows)].map((all) => fileWith('log', all));
  for (const path of paths) expect((await loadInteractions(path)).fingerprint()).toBe(expected.fingerprint());

  if (process.platform === 'win32') return;
  const pipe = join(folderWith({}), 'pipe');
  execFileSync('mkfifo', [pipe]);
  const [piped] = await Promise.all([loadInteractions(pipe), writeFile(pipe, gzipSync(csv))]);
  expect(piped.fingerprint()).toBe(expected.fingerprint());
});

const csv = delimited(log);
const altered = (bytes, from, to) => Buffer.from(bytes.toString('latin1').replace(from, to), 'latin1');

it.each([
  ['gzip that is cut off', gzipSync(csv).subarray(0, -20), /Cannot decompress log.*cut off/],
  ['gzip with a changed byte', altered(gzipSync(csv, { level: 0 }), '007', '008'), /Cannot decompress log/],
  ['a zip that is cut off', zipOf({ csv }).subarray(0, -30), /Cannot read the zip archive/],
  ['a zip with a changed byte', altered(zipOf({ csv }, { level: 0 }), '007', '008'), /does not match its checksum/],
  ['a zip of two logs', zipOf({ 'a/ratings.csv': csv, 'b/ratings.csv': csv }), /holds 2 files/],
  ['an Excel workbook', zipOf({ '[Content_Types].xml': '', 'xl/workbook.xml': '' }), /spreadsheet.*Export it as CSV/],
  ['Parquet that is cut off', parquet(log).subarray(0, -30), /Cannot read the Parquet file log/],
  ['JSON Lines that are cut off', jsonLines(log).slice(0, -3), /line 5 is not JSON.*cut off/],
  ['a JSON array that is cut off', JSON.stringify(records(log)).slice(0, -1), /array is not closed/],
  ['an object as an item', '[{"user":1,"item":1},{"user":1,"item":{"a":2}}]', /record 2: "item" must be one string/],
  ['an unclear item', '{"user":1,"item_id":1,"movie_id":2}', /"item_id", "movie_id".*"columns.item"/],
  ['an unclear day', parquet([log[0], ['1', '1', '5', '01/02/2024']]), /row 1: .*Set "dateOrder"/],
])('refuses %s', async (_, contents, message) => {
  await expect(loadInteractions(fileWith('log', contents))).rejects.toThrow(message);
});

it('counts the JSON records that lack a field', () => {
  const data = parseInteractions('{"item":1,"time":1}\n{"user":1,"item":null}\n{"user":1,"item":2,"time":1}');
  expect(data.dropped).toEqual({ 'missing user': 1, 'missing item': 1 });
});
