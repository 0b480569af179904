/**
 * MRA on MovieLens-100K: `npx tsx experiments/mra.ts sasrec|bert4rec [ROW...]`, by default all rows.
 * LONGSPAN_DATA must hold ml-100k/u.data. mra-nystrom-error.ts measures the error at long lengths.
 */
import { run } from './command';
import { movielens, type Rows } from './mra-nystrom-movielens';

// On average a query sees 32 keys exactly.
const small = { type: 'mra', blockSize: 8, blocksPerRow: 4 } as const;
const rows: Rows = { dense: { type: 'dense' }, 'mra-2': small, 'mra-2-s': { ...small, sparse: true } };

run(async ([kind, ...names]) => {
  if (kind !== 'sasrec' && kind !== 'bert4rec') throw new Error('Name a model: sasrec or bert4rec.');
  await movielens(kind, rows, names);
});
