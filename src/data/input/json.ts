/** JSON Lines, or one JSON array of objects. This finds where each object ends, and leaves the rest to `JSON.parse`. */
import { describe, messageOf } from '../options';
import { RecordSink } from './records';
import { isRounded, MAX_ROW_LENGTH, RowError, type RowSink, TOO_LONG } from './table';
import type { Stage } from './text';

const [NEWLINE, QUOTE, BACKSLASH, OPEN, CLOSE] = Array.from('\n"\\{}', (character) => character.charCodeAt(0));
const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"?|-?\d[\d.eE+-]*|NaN|-?Infinity/g;

/** Whether `text` starts like a JSON record or a list of them, perhaps below a comment that the parser will point out. */
export function looksLikeJson(text: string): boolean {
  return /^(?:(?:#|\/\/|```).*\n\s*)?(?:\[\s*)?\{\s*["']|^\[\s*\[/.test(text.trimStart());
}

export function jsonStage<T>(sink: RowSink<T>): Stage<string, T> {
  const table = new RecordSink(sink);
  let [line, startLine, records, depth] = [1, 1, 0, 0];
  let [inString, escaped, inArray] = [false, false, false];
  let pending = '';

  const notJson = (at: number, problem: string) =>
    new Error(`${sink.source}, line ${at} is not JSON (${problem}). Write one object a line, or one array of objects.`);

  const addRecord = (json: string) => {
    let record: Record<string, unknown>;
    try {
      record = parseExactly(json);
    } catch (error) {
      throw notJson(startLine, messageOf(error));
    }
    records++;
    table.add(record, sink.unit === 'line' ? startLine : records);
  };

  const between = (character: string) => {
    if (character === '[' && !inArray) {
      inArray = true;
      // An array is often written on one line.
      if (records === 0) sink.unit = 'record';
    } else if (character === ']' && inArray) inArray = false;
    else if (!/[\s,]/.test(character)) throw notJson(line, `${describe(character)} where an object should start`);
  };

  return {
    push(text) {
      let start = 0;
      for (let at = 0; at < text.length; at++) {
        const code = text.charCodeAt(at);
        if (code === NEWLINE) {
          if (inString) throw notJson(line, 'a string is not closed');
          line++;
        } else if (inString) {
          inString = escaped || code !== QUOTE;
          escaped = !escaped && code === BACKSLASH;
        } else if (code === OPEN) {
          if (depth++ === 0) [start, startLine] = [at, line];
        } else if (depth === 0) between(text[at]);
        else if (code === QUOTE) inString = true;
        else if (code === CLOSE && --depth === 0) {
          addRecord(pending + text.slice(start, at + 1));
          pending = '';
        }
      }
      if (depth > 0) pending += text.slice(start);
      if (pending.length > MAX_ROW_LENGTH) {
        throw new RowError(sink, sink.unit === 'line' ? startLine : records + 1, TOO_LONG);
      }
    },
    end() {
      if (depth > 0) throw notJson(startLine, 'the object is not closed, so the file may be cut off');
      if (inArray) throw notJson(line, 'the array is not closed, so the file may be cut off');
      return table.finish();
    },
  };
}

const holdsRounded = (value: unknown, depth = 0): boolean =>
  typeof value === 'object' && value !== null
    ? depth < 16 && Object.values(value).some((inner) => holdsRounded(inner, depth + 1))
    : isRounded(value);

/** Two kinds of number need a second reading: one too long for a float, and the NaN and Infinity that Python writes. */
function parseExactly(json: string): Record<string, unknown> {
  if (!/NaN|Infinity/.test(json)) {
    const record = JSON.parse(json);
    if (!holdsRounded(record)) return record;
  }
  const exact = (token: string) => (token === 'NaN' ? 'null' : isRounded(Number(token)) ? `"${token}"` : token);
  return JSON.parse(json.replace(STRING_OR_NUMBER, exact));
}
