import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { BLOCK_BYTES, decodeText } from '../../src/data/input/decode';
import { Random } from '../../src/data/random';
import { type DateOrder, parseTime } from '../../src/data/table/time';
import { parseNumber } from '../../src/data/table/values';
import { rowsOf } from './input-support';

describe('decodeText', () => {
  const text = 'id,title\n1,Amélie\n';

  it.each([
    ['UTF-8', Buffer.from(text)],
    ['UTF-8 with a mark', Buffer.from(`\ufeff${text}`)],
    ['UTF-16LE', Buffer.from(text, 'utf16le')],
    ['UTF-16LE with a mark', Buffer.from(`\ufeff${text}`, 'utf16le')],
    ['UTF-16BE', Buffer.from(text, 'utf16le').swap16()],
    ['UTF-16BE with a mark', Buffer.from(`\ufeff${text}`, 'utf16le').swap16()],
    ['Latin-1', Buffer.from(text, 'latin1')],
  ])('reads %s', (_, bytes) => expect(decodeText(bytes)).toBe(text));

  it('reads the Windows-1252 characters that Latin-1 lacks', () => {
    expect(decodeText(Buffer.from('\x93a\x94 \x80 \x9f', 'latin1'))).toBe('“a” € Ÿ');
  });

  it('asks for the name of another code page, and uses it', () => {
    const bytes = Uint8Array.of(0xcf, 0xf0, 0xe8, 0xe2, 0xe5, 0xf2);
    expect(() => decodeText(bytes)).toThrow(/set "encoding"/);
    expect(decodeText(bytes, { encoding: 'windows-1251' })).toBe('Привет');
    expect(() => decodeText(bytes, { encoding: 'utf-9' })).toThrow(/unknown "encoding"/);
  });

  it('names the line of damage in UTF-8 instead of garbling the rest', () => {
    const bytes = Buffer.concat([Buffer.from('é\nü\n'), Uint8Array.of(0xff)]);
    expect(() => decodeText(bytes)).toThrow(/line 3/);
  });

  it('finds the encoding of a file whose first accent comes late, or straddles two blocks', () => {
    for (const length of [BLOCK_BYTES - 2, BLOCK_BYTES - 1, 2 * BLOCK_BYTES]) {
      const start = 'a'.repeat(length);
      expect(decodeText(Buffer.from(`${start}😀é`)).slice(length)).toBe('😀é');
      expect(decodeText(Buffer.from(`${start}éa`, 'latin1')).slice(length)).toBe('éa');
    }
  });

  it('refuses a file that changes its encoding far down', () => {
    const gap = Buffer.from('\n'.repeat(2 * BLOCK_BYTES));
    const [modern, legacy] = [Buffer.from('é ü'), Buffer.from('é', 'latin1')];
    expect(() => decodeText(Buffer.concat([modern, gap, legacy]))).toThrow(`line ${gap.length + 1} is not`);
    expect(() => decodeText(Buffer.concat([legacy, gap, modern]))).toThrow('line 1 is not');
  });

  it('refuses binary data', () => {
    const random = new Random(1);
    const noise = Uint8Array.from({ length: 2000 }, () => random.below(256));
    expect(() => decodeText(noise, { source: 'x.bin' })).toThrow(/x.bin holds binary data/);
    expect(() => decodeText(gzipSync(text))).toThrow(/gzip/);
  });
});

describe('delimited text', () => {
  it.each([',', ';', '\t', '|', '::', ' ', '   '])('detects the delimiter %j', (delimiter) => {
    expect(rowsOf(`a${delimiter}b\r\n\r\n1${delimiter}2\r3${delimiter}4\n`)).toEqual([
      { cells: ['a', 'b'], line: 1 },
      { cells: ['1', '2'], line: 3 },
      { cells: ['3', '4'], line: 4 },
    ]);
  });

  it('is not misled by separators inside values', () => {
    expect(rowsOf('1;2;4,5\n1;3;3,5')[0].cells).toEqual(['1', '2', '4,5']);
    expect(rowsOf('1::"A", B::x|y\n2::C::x|y')[0].cells).toEqual(['1', '"A", B', 'x|y']);
    expect(rowsOf('id,genres\n1,a|b\n2,a|c')[1].cells).toEqual(['1', 'a|b']);
  });

  it('keeps quoted values and line numbers right across the pieces of a long text', () => {
    const values = Array.from({ length: 20_000 }, (_, i) => `a,"${i}"\nb`);
    const rows = rowsOf(values.map((value, i) => `${i},"${value.replaceAll('"', '""')}"`).join('\n'));
    expect(rows.map(({ cells }) => cells[1])).toEqual(values);
    expect(rows.at(-1)?.line).toBe(39_999);
  });

  it('refuses an unclosed quote, which would swallow the rows after it', () => {
    expect(() => rowsOf('a,b\n1,2\n1,"3\n1,4\n')).toThrow(/f.csv, line 3: a quoted value/);
  });

  it('gives up early on a row that never ends', () => {
    const rows = '"u1",2\n'.repeat(1_000_000);
    expect(rowsOf(rows.slice(0, 700_000))[0].cells).toEqual(['u1', '2']);
    expect(() => rowsOf(rows, { delimiter: ';' })).toThrow(/line 1: a quoted value/);
    expect(() => rowsOf(`a,b\n1,"2\n${'1,2\n'.repeat(2_000_000)}`)).toThrow(/line 2: the row runs on/);
  });

  it.each([
    [' \n', /empty/],
    ['[[1, 2]]', /not JSON/],
    ['<!DOCTYPE html>', /HTML/],
  ])('refuses %j', (text, message) => expect(() => rowsOf(text)).toThrow(message));
});

describe('parseNumber', () => {
  it.each([
    ['4,5', 4.5],
    ['４．５', 4.5],
    ['1,234,567', 1234567],
    ['1.234,5', 1234.5],
    ['1,234', Number.NaN],
    ['0x10', Number.NaN],
    ['', Number.NaN],
  ])('reads %j as %d', (cell, value) => expect(parseNumber(cell)).toBe(value));
});

describe('parseTime', () => {
  const read = (text: string, order?: DateOrder) => parseTime(text, () => order);

  it.each([
    '1706725800',
    '1706725800000',
    '1706725800000000',
    '2024-01-31T18:30:00.000Z',
    '2024-01-31 20:00:00+01:30',
    '2024-01-31 13:30:00 -0500',
    '2024/1/31 18:30',
    '31.01.2024 18:30',
    '1/31/2024 6:30 PM',
    'Wed, 31 Jan 2024 18:30:00 GMT',
    '1/31/24 18:30',
    '31. Januar 2024 18:30',
    '31 janv. 2024 18:30',
    '31 de enero de 2024, 18:30',
    '２０２４年1月31日 18:30',
    'January 31, 2024, 6:30 pm',
  ])('reads %s', (text) => expect(read(text)).toBe(Date.UTC(2024, 0, 31, 18, 30)));

  it('reads 12 AM as midnight', () => expect(read('2024-01-31 12:05 AM')).toBe(Date.UTC(2024, 0, 31, 0, 5)));

  it('needs to be told the order of an ambiguous date', () => {
    expect(() => read('01/02/2024')).toThrow(/"dateOrder"/);
    expect(() => read('24/01/15')).toThrow(/"dateOrder"/);
    expect(read('01/02/2024', 'dmy')).toBe(Date.UTC(2024, 1, 1));
    expect(read('01/02/2024', 'mdy')).toBe(Date.UTC(2024, 0, 2));
    expect(read('24/01/15', 'ymd')).toBe(Date.UTC(2024, 0, 15));
  });

  it.each(['2023-02-29', '2024-01-01 25:00', 'soon', '1 jui 2024', '1.70673E+12'])('refuses %s', (text) => {
    expect(() => read(text)).toThrow(text);
  });
});
