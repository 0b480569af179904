/** Real processes that are killed, or run out of room. Ctrl-C is in test/cli/rec.test.ts. */
import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdirSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Random } from '../../src/data/random';
import { nodeStorage } from '../../src/data/storage/node';
import { setStorage } from '../../src/data/storage/storage';
import { readCheckpoint, readSavedRun } from '../../src/training/checkpoint';
import { corpus, root, tiny, workspace } from '../cli/support';

setStorage(nodeStorage);
const { folder, launch, read, refusal, json, write } = workspace();

it('SIGKILL at any moment of saving leaves the last whole checkpoint or the next, and a folder that can be saved in', async () => {
  const [out, random] = [join(folder, 'numbered'), new Random(1)];
  for (let kill = 0; kill < 10; kill++) {
    const child = spawn(process.execPath, [join(__dirname, 'save-for-ever.cjs'), out, `${1001 * kill}`]);
    let printed = '';
    for (const stream of [child.stdout, child.stderr]) stream.on('data', (text) => (printed += text));
    const closed = once(child, 'close');
    await Promise.race([once(child.stdout, 'data'), closed]);
    await setTimeout(random.below(15));
    child.kill('SIGKILL');
    expect(await closed, printed).toEqual([null, 'SIGKILL']);

    const { metadata, files, weights } = await readCheckpoint(out);
    const { number } = metadata;
    expect([0, 1]).toContain(number - Number(printed.trim().split('\n').at(-1)));
    expect([...new Set([...Object.values(files), ...weights.get('x').values])]).toEqual([number]);
    if (number % 2) expect((await readSavedRun(out)).tensors.get('x').values.at(-1)).toBe(number);
  }
});

describe('longspan train', () => {
  const args = `train lm text.txt ${tiny} --batch-size 40 --set saveEvery=1 --set schedule=constant`;
  write('text.txt', corpus());

  it.skipIf(process.platform === 'win32')('survives SIGKILL, then a full disk, and goes on', async () => {
    const { child, said, done } = launch(`${args} --epochs 100000 --out killed`);
    onTestFinished(() => child.kill('SIGKILL'));
    await said(/epoch 2 /);
    child.kill('SIGKILL');
    expect((await done).code).toBe(null);
    const { run } = await readSavedRun(join(folder, 'killed'));
    const limit = `--max-steps ${run.position.step + 3}`;

    // The limit, 32 or 64 KiB by the shell, lets the config and the weights be written but not the training state.
    const resume = [process.execPath, join(root, 'dist/cli/main.js'), 'train', 'lm', '--resume', 'killed'];
    const options = { cwd: folder, env: { PATH: process.env.PATH, LONGSPAN_THREADS: '1' } };
    await expect(
      promisify(execFile)('sh', ['-c', 'ulimit -f 64 && exec "$@"', 'sh', ...resume], options),
    ).rejects.toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/error: Cannot write to killed \(EFBIG.* unchanged. Make room/),
    });
    expect((await readSavedRun(join(folder, 'killed'))).run).toEqual(run);
    expect(readdirSync(join(folder, 'killed')).filter((name) => name.startsWith('.'))).toEqual([]);

    const { steps, epochs } = await json(`train lm --resume killed ${limit}`);
    expect([steps, epochs[0]]).toEqual([run.position.step + 3, run.position.epochs[0]]);
  });

  it("leaves an --out folder with someone's config.json as it was", async () => {
    mkdirSync(join(folder, 'project'));
    write('project/config.json', 'mine');
    expect(await refusal(`${args} --out project`)).toContain('holds a config.json that is not part of');
    expect([readdirSync(join(folder, 'project')), `${read('project/config.json')}`]).toEqual([['config.json'], 'mine']);
  });
});
