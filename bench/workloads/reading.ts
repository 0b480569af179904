import { closeSync, mkdtempSync, openSync, rmSync, statSync, writeSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadInteractions } from 'longspan';
import { Laps, megabytes } from '../measure';
import type { Workload } from '../workload';

/**
 * Writes a log in the shape of MovieLens 25M's ratings.csv: at least 20 rows a user with a long tail, a few popular
 * items among many, and each user's rows out of time order.
 */
function writeLog(path: string, rows: number, users: number, items: number): void {
  let state = 1;
  const uniform = () => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return (state + 0.5) / 2 ** 32;
  };
  const weights = Array.from({ length: users }, () => Math.log(uniform()) ** 2);
  const rowsPerWeight = (rows - 20 * users) / weights.reduce((a, b) => a + b);
  const file = openSync(path, 'w');
  writeSync(file, 'userId,movieId,rating,timestamp\n');
  for (let user = 1, row = 0, end = 0; user <= users; user++) {
    end += 20 + rowsPerWeight * weights[user - 1];
    const joined = 8e8 + 7e8 * uniform();
    let text = '';
    for (; row < Math.round(end); row++) {
      const item = 3 * Math.floor(items * uniform() ** 4) + 1;
      text += `${user},${item},${Math.ceil(4 * uniform())}.5,${Math.floor(joined + 5e7 * uniform())}\n`;
    }
    writeSync(file, text);
  }
  closeSync(file);
}

export const reading: Workload = (quick) => {
  const [rows, users, items] = quick ? [20_000, 130, 1000] : [25_000_095, 162_541, 59_047];
  const measure = async () => {
    const folder = mkdtempSync(join(tmpdir(), 'longspan-bench-'));
    try {
      const path = join(folder, 'ratings.csv');
      writeLog(path, rows, users, items);
      const laps = new Laps();
      const data = await loadInteractions(path);
      laps.mark();
      const sizes = { Rows: data.size, Users: data.users.size, Items: data.items.size };
      return { seconds: laps.seconds, notes: { ...sizes, 'File MB': megabytes(statSync(path).size) } };
    } finally {
      rmSync(folder, { recursive: true });
    }
  };
  const title = "loadInteractions on a generated CSV file of MovieLens 25M's size";
  return [{ title, contenders: [{ name: 'longspan', measure }] }];
};
