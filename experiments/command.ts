/** The command line that experiments share. */
import { join } from 'node:path';
import { parseArgs } from 'node:util';

/** A file or folder among the real data sets. */
export function dataPath(name: string): string {
  const folder = process.env.LONGSPAN_DATA;
  if (!folder) throw new Error(`Set LONGSPAN_DATA to a folder that holds ${name}.`);
  return join(folder, name);
}

/** The rows with these names, or all of them if none is given. */
export function chosenRows<Row>(rows: Record<string, Row>, names: string[]): [string, Row][] {
  const known = Object.keys(rows);
  const unknown = names.find((name) => !known.includes(name));
  if (unknown) throw new Error(`There is no row "${unknown}". Choose from ${known.join(', ')}.`);
  return (names.length > 0 ? names : known).map((name) => [name, rows[name]]);
}

/** Reads `TASK [ROW...] [--validation]`. `test` says whether test data may be read. */
export function chosenTask<Task>(tasks: Record<string, Task>) {
  const { values, positionals } = parseArgs({ options: { validation: { type: 'boolean' } }, allowPositionals: true });
  const [task, ...names] = positionals;
  if (!Object.hasOwn(tasks, task)) throw new Error(`Name a task: ${Object.keys(tasks).join(', ')}.`);
  return { task, experiment: tasks[task], names, test: !values.validation };
}

/** Runs `main` on the command's words, and reports a failure in one line. */
export function run(main: (words: string[]) => Promise<void>): void {
  main(process.argv.slice(2)).catch((error) => {
    console.error(error instanceof Error ? error.message : error);
    process.exitCode = 1;
  });
}
