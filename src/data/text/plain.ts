/** A corpus that is stored as a table, with one document a row. */
import type { TableReader } from '../input/table';
import { joinStage } from '../input/text';
import { locateColumn, type TextColumns, unclearColumn } from './columns';

/** Joins the texts, and ends each with a line end if it has none. */
export const corpusReader =
  (columns: TextColumns): TableReader<string> =>
  ({ source, names }) => {
    const asItIs = 'To read the file as it is, rename it to end in .txt.';
    if (!names) throw new Error(`${source} is not JSON Lines. Write one object a line. ${asItIs}`);
    const position = locateColumn(source, names, columns, 'text') ?? (names.length === 1 ? 0 : undefined);
    if (position === undefined) throw unclearColumn(source, names, 'text');
    const corpus = joinStage(source);
    return {
      used: [position],
      visit(cells) {
        const text = cells[position]?.replace(/\r\n?/g, '\n');
        if (text === undefined) throw new Error(`"${names[position]}" is missing. Add it, or remove the row.`);
        corpus.push(text.endsWith('\n') ? text : `${text}\n`);
      },
      finish() {
        const text = corpus.end();
        if (/\S/.test(text)) return text;
        throw new Error(`${source}: every text is empty. Check "columns.text".`);
      },
    };
  };
