// Trains and saves the sample of each kind in kinds.ts that has none yet, and records what it predicts.
// A sample that exists stands for the files that users have, so it is never written again.
//   npx tsx test/formats/write.ts
import { cpSync, existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { useBackend } from '../../src';
import { kinds, samples } from './kinds';

async function main() {
  await useBackend('auto');
  for (const [name, { write, predict }] of Object.entries(kinds)) {
    const folder = join(samples, name);
    if (existsSync(`${folder}.json`)) continue;
    await write(folder);
    const copy = mkdtempSync(join(tmpdir(), 'longspan-'));
    cpSync(folder, copy, { recursive: true });
    writeFileSync(`${folder}.json`, `${JSON.stringify(await predict(copy))}\n`);
    rmSync(copy, { recursive: true });
    console.log(`wrote ${name}`);
  }
}

main();
