/** Seeded fuzzing of the parsers: sound input reads back exactly, and damaged input is read or refused, never a crash. */
import { describe, expect, it } from 'vitest';
import { tableStage } from '../../src/data/input/parse';
import { parseInteractions } from '../../src/data/interactions/parse';
import { Random } from '../../src/data/random';
import { parseTime } from '../../src/data/table/time';
import { parseNumber } from '../../src/data/table/values';
import { parseLabelledText } from '../../src/data/text/labelled';
import { Tokenizer } from '../../src/data/tokenizers/tokenizer';
import { allRows, rowsOf } from './input-support';
import { bertJson, llamaJson } from './tokenizer-support';

/** Multiplies the number of cases, for a longer search. */
const scale = Number(process.env.LONGSPAN_FUZZ ?? 1);

function forSeeds(count, run) {
  for (let seed = 0; seed < scale * count; seed++) {
    const random = new Random(seed);
    try {
      run(random, (choices) => choices[random.below(choices.length)]);
    } catch (cause) {
      throw new Error(`Seed ${seed}: ${cause.message}`, { cause });
    }
  }
}

const times = (length, make) => Array.from({ length }, make);
const hard = [...'ab07 ,;|\t"\'\n\\#{}[]:/.-é😀\ufeff', '::', '""', '__proto__'];

/** What `run` returns, or nothing if it refuses with a message of ours that starts with `source`. */
function readOrRefuse(source, run) {
  try {
    return run();
  } catch (error) {
    const slip = /Cannot read prop|is not a function|is not iterable|Invalid (array|string|typed)|call stack/;
    if (error.constructor.name.endsWith('TypeError') || slip.test(error.message) || !source.test(error.message))
      throw error;
    return undefined;
  }
}

function damage(text, random, pick) {
  let bytes = Buffer.from(text, pick(['utf8', 'utf8', 'utf8', 'latin1', 'utf16le']));
  for (let edits = 1 + random.below(4); edits > 0; edits--) {
    const at = random.below(bytes.length + 1);
    const added = pick([
      Buffer.from(pick(hard)),
      Buffer.of(random.below(256)),
      bytes.subarray(at >> 1, at),
      Buffer.of(),
    ]);
    bytes = Buffer.concat([bytes.subarray(0, at), added, bytes.subarray(at + pick([0, 0, 1, 5, 50]))]);
  }
  return bytes;
}

describe('tables', () => {
  const cellsOf = (rows) => rows.map(({ cells }) => cells);
  function inPieces(text, random, options = {}) {
    const stage = tableStage({ source: 'f', ...options }, allRows);
    for (let at = 0, end = 0; at < text.length; at = end) {
      end = at + 1 + random.below(text.length >> 3);
      stage.push(text.slice(at, end));
    }
    return stage.end();
  }
  const table = (length, random, pick) => {
    const cell = () => `a${times(random.below(6), () => pick(hard)).join('')}z`;
    const cells = times(50, cell);
    return times(length, () => times(3, () => pick(cells)));
  };

  it.each([
    ['short', 150, 5],
    ['long', 2, 15_000],
  ])('reads back %s quoted text and its line numbers, wherever it is cut into pieces', (_, count, length) => {
    forSeeds(count, (random, pick) => {
      const [delimiter, newline] = [pick([',', ';', '|']), pick(['\n', '\r\n', '\r'])];
      const rows = table(length, random, pick);
      const lines = rows.map((row) => `${row.map((cell) => `"${cell.replaceAll('"', '""')}"`).join(delimiter)}\n`);
      const read = inPieces(lines.join('').replaceAll('\n', newline), random, { delimiter });
      expect(JSON.stringify(cellsOf(read))).toBe(JSON.stringify(rows));
      expect(read.at(-1).line).toBe(lines.slice(0, -1).join('').split('\n').length);
    });
  });

  it('reads back JSON, wherever it is cut into pieces', () => {
    forSeeds(150, (random, pick) => {
      const rows = table(12, random, pick);
      const records = rows.map(([a, b, c]) => ({ a, b, c }));
      const text = pick([records.map((record) => JSON.stringify(record)).join('\n'), JSON.stringify(records)]);
      const stage = tableStage({ source: 'f' }, allRows);
      const cut = 5 + random.below(text.length);
      for (const piece of [text.slice(0, cut), ...text.slice(cut).split('')]) stage.push(piece);
      expect(cellsOf(stage.end())).toEqual(rows);
    });
  });

  it('takes a very long run of any one character in its stride', () => {
    for (const character of '1 "\n{#') {
      const run = character.repeat(100_000);
      for (const text of [`user,item,time\n1,2,3${run}x`, `${run}x,1`, `{"user":1,"item":2,"time":"1${run}x"}`]) {
        expect(readOrRefuse(/^input/, () => parseInteractions(text))?.size ?? 1).toBe(1);
      }
    }
    expect(() => rowsOf(`a,${'b'.repeat(9e6)}`)).toThrow(/line 1: the row runs on/);
  });
});

describe('damaged files', () => {
  it('give a sound log or a refusal', () => {
    const samples = [
      'user,item,rating,date\n1,"a,é",4.5,01/02/2024\n1,b,3,13/02/2024 10:00\n2,b,5,2024-03-01T10:00:00+01:00\n',
      '1::10::5::978300760\n1::20::3::978300761\n2::10::4::978300762\n',
      '1 2 3 4\n2 3 4\n3 1\n',
      'sep=\t\nuser\titem\n"1"\t2\n1\t3\n',
      '{"user":1,"item":"a","time":1}\n{"user":12345678901234567890,"item":"b","time":2,"x":{"y":[]}}\n',
    ];
    let read = 0;
    forSeeds(600, (random, pick) => {
      const options = pick([{}, {}, { minRating: 4 }, { header: false }, { format: 'sequences' }]);
      const data = readOrRefuse(/^input/, () => parseInteractions(damage(pick(samples), random, pick), options));
      if (!data) return;
      read++;
      expect([...data.users.ids, ...data.items.ids]).not.toContain('');
      data.users.ids.forEach((_, user) => {
        expect(data.sequence(user).every((item) => item >= 0 && item < data.items.size)).toBe(true);
        expect(data.times(user)?.every((time, i, all) => time >= all[Math.max(0, i - 1)]) ?? true).toBe(true);
      });
    });
    expect(read).toBeGreaterThan(50);
  });

  it('give labelled texts or a refusal', () => {
    const samples = [
      'text,label\n"A fine, warm café",1\nToo long,0\nWorth it,1\n',
      '"Opens\tgood\ncloses here"\tbad\nand on\tgood\n',
      '[{"text":"a \\"b\\"","label":1},\n{"text":"c","label":"x"}]',
    ];
    let read = 0;
    forSeeds(600, (random, pick) => {
      const examples = readOrRefuse(/^The input/, () => parseLabelledText(damage(pick(samples), random, pick)));
      if (examples) read++;
      expect(examples?.every(({ text, label }) => typeof text === 'string' && label.length > 0) ?? true).toBe(true);
    });
    expect(read).toBeGreaterThan(50);
  });
});

describe('times', () => {
  it('reads back any moment in any spelling', () => {
    forSeeds(300, (random) => {
      const time = Date.UTC(1974, 0) + 1000 * random.below(2.9e9);
      const [year, month, day, clock] = new Date(time).toISOString().split(/[-T.]/);
      const shifted = new Date(time - 210 * 60_000).toISOString().replace('Z', '-03:30');
      const spellings = [[`${time}`], [`${time / 1000}`], [shifted], [new Date(time).toUTCString()]];
      const precise = new Date(time + random.below(1000)).toISOString();
      expect(parseTime(precise, () => undefined)).toBe(Date.parse(precise));
      spellings.push([`${year}-${month}-${day} ${clock}`]);
      spellings.push([`${day}.${month}.${year} ${clock}`], [`${+month}/${+day}/${year.slice(2)} ${clock}`, 'mdy']);
      for (const [text, order] of spellings)
        expect(
          parseTime(text, () => order),
          text,
        ).toBe(time);
    });
  });

  it('gives a finite time or a refusal for any mix of their parts', () => {
    const parts = [...'0123456789--//..::,  TZ+e', '2024', '12', '31', 'Jan', 'PM', 'Mon ', '2024-01-31 ', '10:30'];
    forSeeds(1500, (random, pick) => {
      const text = times(1 + random.below(7), () => pick(parts)).join('');
      const time = readOrRefuse(/^cannot|^a spreadsheet/, () => parseTime(text, () => pick([undefined, 'dmy', 'ymd'])));
      expect(Number.isFinite(time ?? 0), text).toBe(true);
      if (/^[\d.]+$/.test(text) && !Number.isNaN(Number(text))) expect(parseNumber(text)).toBe(Number(text));
    });
  });
});

it('builds a working tokenizer from a damaged description, or refuses it', () => {
  const trained = Tokenizer.train('the cat sat on the mat', { vocabularySize: 266, special: 'masked' }).toJSON();
  const samples = [{ tokenizer: llamaJson() }, { tokenizer: bertJson() }, trained].map((files) =>
    JSON.stringify(files),
  );
  const junk = [
    undefined,
    null,
    -1,
    0,
    1.5,
    2 ** 31,
    1e300,
    true,
    '',
    '(',
    'Sequence',
    '__proto__',
    [],
    [[]],
    [null],
    {},
  ];
  let built = 0;
  forSeeds(300, (random, pick) => {
    const files = JSON.parse(pick(samples));
    let [parent, key] = [files, pick(Object.keys(files))];
    while (Object(parent[key]) === parent[key] && Object.keys(parent[key]).length > 0 && random.below(8) > 0) {
      [parent, key] = [parent[key], pick(Object.keys(parent[key]))];
    }
    parent[key] = pick(junk);
    const ids = readOrRefuse(/^Tokenizer/, () => {
      const tokenizer = Tokenizer.fromJSON(files.tokenizer, files.config);
      const encoded = tokenizer.encode('The cat, é 生😀 <s> [MASK]');
      expect(encoded.every((id) => Number.isInteger(id) && id >= 0 && id < tokenizer.size)).toBe(true);
      expect(tokenizer.decode(encoded)).not.toMatch(/undefined|\[object/);
      return encoded;
    });
    if (ids) built++;
  });
  expect(built).toBeGreaterThan(20);
});
