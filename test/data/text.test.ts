import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { describe, expect, it, onTestFinished } from 'vitest';
import { type LabelledTextOptions, parseLabelledText } from '../../src/data/text/labelled';
import { loadLabelledText, loadText } from '../../src/data/text/load';
import { describeWithData } from '../support/data';

const expected = [
  { text: 'A fine, warm café', label: '1' },
  { text: 'Too long by half', label: '0' },
  { text: 'Worth the trip', label: '1' },
];
const csv = 'text,label\n"A fine, warm café",1\nToo long by half,0\nWorth the trip,1\n';
const lines = (format: (text: string, label: string) => string) =>
  expected.map(({ text, label }) => `${format(text, label)}\n`).join('');
const tsv = lines((text, label) => `${text}\t${label}`);
const textsOf = (input: string) => parseLabelledText(input).map(({ text }) => text);
const labelsOf = (...labels: string[]) =>
  parseLabelledText(`text,label\n${labels.map((label) => `words,${label}\n`).join('')}`).map(({ label }) => label);

describe('labelled text', () => {
  it.each<[string, string | Uint8Array, LabelledTextOptions?]>([
    ['CSV', csv],
    ['CSV in UTF-16 with CRLF', Buffer.from(`\ufeff${csv.replaceAll('\n', '\r\n')}`, 'utf16le')],
    ['CSV in Windows-1252', Buffer.from(csv, 'latin1')],
    ['a title and a repeated header', `Reviews\n\n${csv}text,label\n`],
    ['TSV without a header', tsv],
    ['the label first', lines((text, label) => `${label}\t${text}`)],
    ['unknown names above numbers', `Satz\tKlasse\n${tsv}`],
    ['extra columns', `id;Sentiment;Review Text\n${lines((text, label) => `7;${label}.0;${text}`)}`],
    ['named columns', `a|b|c\n${lines((text, label) => `x|${text}|${label}`)}`, { columns: { text: 'b', label: 'c' } }],
    ['positions', lines((text, label) => `x\t${label}\t${text}`), { columns: { text: 2, label: 1 } }],
    ['JSON Lines', lines((text, label) => JSON.stringify({ idx: 0, sentence: text, label: Number(label) }))],
    ['a JSON array', JSON.stringify(expected, null, 2)],
  ])('reads %s', (_, input, options) => {
    expect(parseLabelledText(input, options)).toEqual(expected);
  });

  it('keeps stray quotes in a TSV, and the rows between them', () => {
    const texts = ['"Opens and never closes', 'in between', 'closes here"', '"Jaws" it is not', '"wow"'];
    expect(textsOf(texts.map((text, i) => `${text}\t${i % 2}\n`).join(''))).toEqual(texts);
  });

  it('still reads a TSV with real quoting', () => {
    const texts = ['one', 'two\n"lines" here', 'a\ttab', 'say "so"', 'last'];
    const quoted = texts.map((text) => `"${text.replaceAll('"', '""')}"`);
    expect(textsOf(`text\tlabel\n${quoted.map((text) => `${text}\t1\n`).join('')}`)).toEqual(texts);
    expect(textsOf(`label\ttext\n${quoted.map((text) => `1\t${text}\n`).join('')}`)).toEqual(texts);
  });

  it('does not take a class for a column name', () => {
    expect(textsOf('Who is there?\tquestion\nIt is me.\tanswer\nWhich me?\tquestion\n')).toHaveLength(3);
  });

  it('gives each class one spelling', () => {
    expect(labelsOf('Good', 'good', 'good.', 'good', 'None', 'A', 'a').join()).toBe('good,good,good,good,None,A,a');
    expect(labelsOf('1', '1.0', '1.00e+00', '01', '1.10').join()).toBe('1,1,1,01,1.10');
  });

  it.each([
    [`${csv}Dull, dull,0\n`, /line 5: found 3 cells instead of 2/],
    [`${csv}No verdict\n`, /line 5: "No verdict" has no label/],
    [`${csv}No verdict,NaN\n`, /line 5: .* has no label/],
    [`${csv}Total,2\n`, /line 5: "Total" looks like a total/],
    [`${csv}"Open,1\nShut,0\n`, /line 5: a quoted value is not closed/],
    ['id,sentence\n0,No labels here\n', /which column is the label/],
    ['text,sentence,label\na,b,1\n', /could be any of the columns "text", "sentence"/],
    [lines((text, label) => `x\t${text}\t${label}`), /Set "columns"/],
    ['Satz\tKlasse\nEin Traum\tgut\nSehr fein\tgut\n', /Set "header"/],
    ['text,label\n', /no examples/],
    ['text,label\n,1\n,0\n', /every text is empty/],
    ['{"text":"a","label":1}\n{"text":"b"}\n', /line 2: "b" has no label/],
    ['{"text":"a","label":[1,2]}\n', /must be one string/],
    ['// notes\n{"text":"a","label":1}\n', /line 1 is not JSON/],
    [' \n', /is empty/],
  ])('refuses %j', (input, message) => {
    expect(() => parseLabelledText(input)).toThrow(message);
  });
});

it('loads text with one kind of line end, and names the file in errors', async () => {
  const folder = await mkdtemp(join(tmpdir(), 'longspan-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  const path = join(folder, 'corpus.txt');
  await expect(loadText(path)).rejects.toThrow(/corpus.txt: there is no such file/);
  await expect(loadText(folder)).rejects.toThrow(/is a folder/);
  await writeFile(path, '\ufeff é\r\n\r\nb\r');
  expect(await loadText(path)).toBe(' é\n\nb\n');
  await writeFile(path, Uint8Array.of(0x93, 0xfa, 0x96, 0x7b));
  expect(await loadText(path, { encoding: 'shift_jis' })).toBe('日本');
  await expect(loadLabelledText(path, { encoding: 'shift_jis' })).rejects.toThrow(/corpus.txt: found one column/);
});

describeWithData('SST-2', ['sst2'], (folder) => {
  it.each(Object.entries({ train: 6920, dev: 872, test: 1821 }))('reads every row of %s', async (name, count) => {
    const path = join(folder, `${name}.tsv`);
    const rows = (await readFile(path, 'utf8')).trimEnd().split(/\r?\n/);
    const examples = await loadLabelledText(path);
    expect(examples).toHaveLength(count);
    expect(examples.map(({ text, label }) => `${text}\t${label}`)).toEqual(rows);
  });
});
