/** Tables from text or bytes. It touches no files, so it runs in a browser. */
import { describe } from '../options';
import { delimitedStage } from './delimited';
import { jsonStage, looksLikeJson } from './json';
import { RowSink, type TableOptions, type TableReader } from './table';
import { type Stage, textStage } from './text';

/** Decodes text in any format of table, and has `reader` read its rows. */
export function tableStage<T>(options: TableOptions, reader: TableReader<T>): Stage<string | Uint8Array, T> {
  const { source, delimiter } = options;
  const sink = new RowSink(options, reader);
  let format: Stage<string, T> | undefined;
  const choose = (start: string) => {
    if (/^\s*<(?:!doctype|html|\?xml)/i.test(start)) {
      throw new Error(`${source} is HTML or XML, not a table. If it was downloaded, fetch the raw file instead.`);
    }
    return delimiter === undefined && looksLikeJson(start) ? jsonStage(sink) : delimitedStage(sink, delimiter);
  };
  return textStage(options, {
    push(text) {
      format ??= choose(text);
      format.push(text);
    },
    end: () => (format ? format.end() : sink.finish()),
  });
}

/**
 * Reads a table that is in memory.
 * @param where The public function that was given `input`.
 */
export function parseTable<T>(where: string, input: unknown, options: TableOptions, reader: TableReader<T>): T {
  const stage = tableStage(options, reader);
  if (typeof input === 'string') stage.push(input);
  else if (ArrayBuffer.isView(input)) stage.push(new Uint8Array(input.buffer, input.byteOffset, input.byteLength));
  else throw new Error(`${where}: the input must be a string or a Uint8Array, but got ${describe(input)}.`);
  return stage.end();
}
