/** Labelled text as JSON Lines, or as one JSON array of records. */
import { describe, messageOf } from '../options';
import { locateColumns, type RawExample, type TextColumns } from './columns';

/** Whether `text` starts like a JSON record or a list of them, perhaps below a comment that the parser will point out. */
export function looksLikeJson(text: string): boolean {
  return /^\s*(?:(?:#|\/\/|```).*\n\s*)?(?:\[\s*)?\{\s*"/.test(text);
}

function recordsOf(text: string, source: string): { record: unknown; place: string }[] {
  const parse = (json: string, where: string): unknown => {
    try {
      return JSON.parse(json);
    } catch (error) {
      throw new Error(`${where} is not JSON (${messageOf(error)}). Write one object a line, or one array of objects.`);
    }
  };
  const list = text.trimStart().startsWith('[') ? parse(text.trim(), source) : undefined;
  if (Array.isArray(list)) return list.map((record, i) => ({ record, place: `record ${i + 1}` }));
  return text.split('\n').flatMap((line, i) => {
    const place = `line ${i + 1}`;
    return line.trim() === '' ? [] : [{ record: parse(line.trim(), `${source}, ${place}`), place }];
  });
}

/** Reads the records. The first one decides which fields hold the text and the label. */
export function readJsonExamples(input: string, source: string, columns: TextColumns): RawExample[] {
  let keys: { text: string; label: string } | undefined;
  return recordsOf(input, source).map(({ record, place }) => {
    const refuse = (problem: string) => new Error(`${source}, ${place}: ${problem}.`);
    if (typeof record !== 'object' || record === null || Array.isArray(record)) {
      throw refuse(`expected an object with a text and a label, but got ${describe(record)}`);
    }
    const values = new Map<string, unknown>(Object.entries(record));
    if (!keys) {
      const names = [...values.keys()];
      const positions = locateColumns(source, names, columns);
      keys = { text: names[positions.text], label: names[positions.label] };
    }
    const text = values.get(keys.text);
    const label = values.get(keys.label) ?? '';
    if (typeof text !== 'string') throw refuse(`"${keys.text}" must be a string, but is ${describe(text)}`);
    if (typeof label === 'object') {
      throw refuse(`"${keys.label}" must be one string, number or boolean, but is ${describe(label)}`);
    }
    return { text: text.trim(), label: String(label).trim(), place };
  });
}
